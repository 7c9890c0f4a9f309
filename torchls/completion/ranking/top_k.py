"""The k best of many keys for each query, a block of queries at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchls._core.tensors import all_finite
from torchls.errors import NonFiniteError

# Given a block of queries, a new tensor of their scores [queries, keys].
Scorer = Callable[[Tensor], Tensor]
# Given a block of queries, the pairs (place in the block, key) that must not be returned.
HiddenPairs = Callable[[slice], tuple[Tensor, Tensor]]

_CPU_BLOCK_QUERIES = 128  # enough for the product's full speed; more would leave the cache
_MOST_BLOCK_SCORES = 2**25


def top_scores(
    scorer: Callable[[Tensor], Scorer],
    queries: Tensor,
    keys: int,
    candidates: Tensor,
    k: int,
    hidden: HiddenPairs,
) -> tuple[Tensor, Tensor]:
    """Scores and rows of the best `candidates`, which are rows of so many `keys`, best first.

    `scorer(rows)` scores the keys in those rows. Both results are [queries, min(k, candidates)].
    Where too few keys are left, the scores end in -inf.
    """
    count, k = len(candidates), min(k, len(candidates))
    # Columns past `count` are padding. There is at least one, to take hidden non-candidates.
    depth = _group_size(count, max(k, 1))
    width = depth * 16 * math.ceil((count + 1) / (depth * 16))
    column_of = torch.full([keys], count, device="cpu")
    column_of.index_copy_(0, candidates, torch.arange(count, device="cpu"))
    padded_rows = torch.nn.functional.pad(candidates, (0, width - count))
    score = scorer(padded_rows)

    like = score(queries[:0])
    step = max(1, _MOST_BLOCK_SCORES // width)
    if like.is_cpu:
        step = min(step, _CPU_BLOCK_QUERIES)
    best = []
    for start in range(0, max(len(queries), 1), step):
        block = slice(start, start + step)
        scores = score(queries[block])
        scores.narrow(1, count, width - count).fill_(-math.inf)
        places, rows = hidden(block)
        cells = column_of.index_select(0, rows).add_(places, alpha=width)
        scores.view(-1).index_fill_(0, cells.to(like.device), -math.inf)
        best.append(_top_k(scores, k, depth))
    values, columns = (torch.cat(parts) for parts in zip(*best, strict=True))
    return values, padded_rows.to(like.device).take(columns)


def check_rankable(parameters: Tensor) -> None:
    if not all_finite(parameters):
        raise NonFiniteError(
            "the model holds NaN or infinity, so items cannot be ranked; "
            "train again with a lower learning rate"
        )


def _group_size(count: int, k: int) -> int:
    """Makes the two searches of `_top_k`, over count / size and k * size scores, equally long."""
    return max(1, math.isqrt(count // k))


def _top_k(scores: Tensor, k: int, depth: int) -> tuple[Tensor, Tensor]:
    """`scores.topk(k)`, several times faster on long rows.

    The k best scores lie in the k groups with the largest maxima, and taking maxima is vectorized
    where `topk` is not. Group g holds the columns g, g + groups, g + 2 groups and so on.
    """
    if depth == 1 or len(scores) == 0:
        return scores.topk(k)
    grouped = scores.view(len(scores), depth, -1)
    groups = grouped.amax(dim=1).topk(k, sorted=False).indices
    finalists = grouped.gather(2, groups.unsqueeze(1).expand(-1, depth, -1))
    values, places = finalists.flatten(1).topk(k)
    return values, groups.gather(1, places % k) + places // k * grouped.shape[2]
