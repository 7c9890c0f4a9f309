"""Column scales, condition estimates, and the refusals that follow from them."""

import torch
from torch import Tensor
from torch.linalg import matrix_norm, solve_triangular, vector_norm

from torchls._core.tensor_checks import rank_tolerance
from torchls._core.tensors import identity
from torchls.solvers._system.interface import Settings


def default_cutoff(matrix: Tensor) -> float:
    """max(n, p, 4) eps, except that the longer side alone cannot raise it past eps^(2/3).

    Otherwise a million rows of float32 would lose every singular value under a tenth of the first.
    """
    eps = torch.finfo(matrix.dtype).eps
    ceiling = max(eps ** (2 / 3), min(matrix.shape[-2:]) * eps)
    return min(max(rank_tolerance(matrix), 4 * eps), ceiling)


def stored_cutoff(matrix: Tensor) -> float:
    """The cutoff for a matrix that is `widened` before it is factored.

    Only the rounding of its entries then counts, which moves a singular value by less than eps.
    The root allows for entries that are themselves sums, as in a product of two thin matrices.
    """
    if not can_widen(matrix):
        return default_cutoff(matrix)
    return max(3, min(matrix.shape[-2:]) ** 0.5) * torch.finfo(matrix.dtype).eps


def can_widen(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32 and not tensor.is_mps  # which has no float64


def widened(tensor: Tensor) -> Tensor:
    return tensor.double() if can_widen(tensor) else tensor


def in_working_dtype(
    matrix: Tensor, ridge: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor | None]:
    if not settings.widen:
        return matrix, ridge
    return matrix.double(), None if ridge is None else ridge.double()


def invert_upper(triangle: Tensor) -> Tensor:
    return solve_triangular(triangle, identity(triangle.shape[-1], triangle), upper=True)


def mean_condition(inverse: Tensor, lengths: Tensor | float = 1.0) -> Tensor:
    """The root mean square of 1 / singular value, once the columns have unit length.

    `inverse` is that of the triangular factor, whose columns have these `lengths` (*, p, 1). The
    result is 1 for orthogonal columns, and p times it bounds the usual condition number.
    """
    rows = vector_norm(inverse, dim=-1, keepdim=True) * lengths
    return vector_norm(rows, dim=-2, keepdim=True) / inverse.shape[-1] ** 0.5


def solve_error(amplification: Tensor, columns: int) -> Tensor:
    """`Factors.error` of a method that amplifies rounding by this much."""
    return amplification * (columns * torch.finfo(amplification.dtype).eps)


def clears_cutoff(triangle: Tensor, inverse: Tensor, cutoff: float | Tensor) -> Tensor:
    """Whether an upper bound on the condition number proves full rank. False for NaN."""
    largest = matrix_norm(triangle.mT @ triangle, keepdim=True).sqrt()
    return largest * matrix_norm(inverse, keepdim=True) * cutoff < 1
