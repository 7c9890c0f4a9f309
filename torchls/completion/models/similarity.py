"""How alike two factors are."""

import torch
from torch import Tensor

from torchls._core.tensors import take_known
from torchls.kernels.top_k import Scores

# A row with this many ratings keeps half of its cosine.
_HALF_TRUST = 10


def cosines(factors: Tensor, rows: Tensor, counts: Tensor | None) -> Scores:
    """Of all factors with those in `rows`; given their `counts` of ratings, discounted for few."""
    lengths = factors.norm(dim=1, keepdim=True).clamp_(min=torch.finfo(factors.dtype).tiny)
    queries = take_known(factors, rows) / take_known(lengths, rows)
    if counts is not None and counts.any():
        lengths *= (1 + _HALF_TRUST / counts.clamp(min=1)).to(lengths).unsqueeze(1)
    return Scores((len(rows), len(factors)), queries, factors / lengths)
