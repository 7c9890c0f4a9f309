"""The k largest inner products of each query with many keys, a block of queries at a time."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# Given a block of queries, the pairs (place in the block, key) that must not be returned.
HiddenPairs = Callable[[slice], tuple[Tensor, Tensor]]

_CPU_BLOCK_QUERIES = 128  # enough for the product's full speed; more would leave the cache
_MOST_BLOCK_SCORES = 2**25


def top_products(
    queries: Tensor, keys: Tensor, candidates: Tensor, k: int, hidden: HiddenPairs
) -> tuple[Tensor, Tensor]:
    """Scores and rows of the best keys among the rows `candidates`, best first.

    Both are [queries, min(k, candidates)]. Where too few keys are left, the scores end in -inf.
    """
    device, count = queries.device, len(candidates)
    k = min(k, count)
    best_scores = queries.new_empty(len(queries), k)
    best_columns = torch.empty_like(best_scores, dtype=torch.int64)
    if best_scores.numel() == 0:
        return best_scores, best_columns

    # Columns past `count` are padding. There is at least one, to take hidden non-candidates.
    depth = _group_size(count, k)
    width = depth * 16 * math.ceil((count + 1) / (depth * 16))
    candidates = candidates.to(device)
    column_of = torch.full([len(keys)], count, device=device)
    column_of.index_copy_(0, candidates, torch.arange(count, device=device))
    padded_rows = torch.nn.functional.pad(candidates, (0, width - count))
    padded_keys = keys.index_select(0, padded_rows).T.contiguous()

    step = max(1, _MOST_BLOCK_SCORES // width)
    if device.type == "cpu":
        step = min(step, _CPU_BLOCK_QUERIES)
    workspace = queries.new_empty(min(step, len(queries)), width)
    for start in range(0, len(queries), step):
        length = min(step, len(queries) - start)
        scores = workspace.narrow(0, 0, length)
        torch.mm(queries.narrow(0, start, length), padded_keys, out=scores)
        scores.narrow(1, count, width - count).fill_(-math.inf)
        places, rows = hidden(slice(start, start + length))
        cells = column_of.index_select(0, rows.to(device)).add_(places.to(device), alpha=width)
        scores.view(-1).index_fill_(0, cells, -math.inf)
        values, columns = _top_k(scores, k, depth)
        best_scores.narrow(0, start, length).copy_(values)
        best_columns.narrow(0, start, length).copy_(columns)
    return best_scores, padded_rows.take(best_columns)


def _group_size(count: int, k: int) -> int:
    """Makes the two searches of `_top_k`, over count / size and k * size scores, equally long."""
    return max(1, math.isqrt(count // k))


def _top_k(scores: Tensor, k: int, depth: int) -> tuple[Tensor, Tensor]:
    """`scores.topk(k)`, several times faster on long rows.

    The k best scores lie in the k groups with the largest maxima, and taking maxima is vectorized
    where `topk` is not. Group g holds the columns g, g + groups, g + 2 groups and so on.
    """
    if depth == 1:
        return scores.topk(k)
    grouped = scores.view(len(scores), depth, -1)
    groups = grouped.amax(dim=1).topk(k, sorted=False).indices
    finalists = grouped.gather(2, groups.unsqueeze(1).expand(-1, depth, -1))
    values, places = finalists.flatten(1).topk(k)
    return values, groups.gather(1, places % k) + places // k * grouped.shape[2]
