"""The singular value decomposition: the surest judge of rank, and the slowest."""

from functools import partial

import torch
from torch import Tensor

from torchls.solvers._methods.any_rank import Revealed, factorize_with


def thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, s and V. A member that is not finite gets s = NaN, where LAPACK would raise."""
    finite = matrix.isfinite().flatten(-2).all(-1, keepdim=True)
    U, values, Vh = torch.linalg.svd(matrix.where(finite.unsqueeze(-1), 0), full_matrices=False)
    return U, values.where(finite, torch.nan), Vh.mT


def count_above(values: Tensor, cutoff: float) -> Tensor:
    """The rank, from falling singular values. NaN counts, so that it reaches the solution."""
    return (~(values <= cutoff * values[..., :1])).sum(-1)


def _reveal(matrix: Tensor, cutoff: float) -> Revealed:
    U, values, V = thin_svd(matrix)
    return Revealed(U, torch.diag_embed(values), V, V, count_above(values, cutoff))


factorize = partial(factorize_with, _reveal)
