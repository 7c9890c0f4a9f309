"""How alike two factors are."""

from torch import Tensor

from torchls.kernels.top_k import Scores

# A row with this many ratings keeps half of its cosine.
_HALF_TRUST = 10


def keys(factors: Tensor, counts: Tensor | None) -> Tensor:
    """Factors of length 1; given their `counts` of ratings, shorter where those are few."""
    # Squares of the factors that the penalty has all but erased would underflow.
    largest = factors.abs().amax(dim=1, keepdim=True)
    directions = factors / largest.masked_fill_(largest == 0, 1)
    lengths = directions.norm(dim=1, keepdim=True).clamp_(min=1)
    if counts is not None and counts.any():
        lengths *= (1 + _HALF_TRUST / counts.clamp(min=1)).to(lengths).unsqueeze(1)
    return directions.div_(lengths)


def cosines(factors: Tensor, rows: Tensor, all_keys: Tensor) -> Scores:
    queries = keys(factors.index_select(0, rows.to(factors.device)), None)
    return Scores((len(rows), len(factors)), queries, all_keys)
