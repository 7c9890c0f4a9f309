"""From a rank-revealing factorization to minimum-norm solutions.

The rank is decided on columns of unit length, so that units of measurement cannot change it. The
norm to minimise is still that of the caller's own coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchls._core.tensors import column_scales, identity, largest_entries, leading, take_columns
from torchls.linalg import pivoted_qr
from torchls.linalg.internal import reduced_qr
from torchls.solvers._system.conditioning import in_working_dtype, mean_condition, solve_error
from torchls.solvers._system.interface import Factors, Settings, with_ridge_rows


class Revealed(NamedTuple):
    """`M @ right = left @ triangle` holds in the first `rank` (*) columns.

    The columns of `null` (*, q, q) past the first `rank` span the null space of M.
    """

    left: Tensor
    triangle: Tensor
    right: Tensor
    null: Tensor
    rank: Tensor


def factorize_with(
    reveal: Callable[[Tensor, float], Revealed],
    matrix: Tensor,
    ridge: Tensor | None,
    settings: Settings,
) -> Factors:
    """Factors from `reveal(scaled matrix, cutoff)`."""
    matrix, ridge = in_working_dtype(matrix, ridge, settings)
    rows, columns = matrix.shape[-2:]
    stacked = with_ridge_rows(matrix, ridge)
    scales_rows = settings.transposed and settings.equilibrate
    balanced = stacked / _row_scales(stacked, rows) if scales_rows else stacked
    scales = column_scales(balanced)
    if not settings.equilibrate:
        scales = torch.ones_like(scales)
    left, triangle, right, null, rank = reveal(balanced / scales, settings.cutoff)

    kept = leading(rank, columns).unsqueeze(-2)
    right = right * kept / scales.mT
    if scales_rows:
        left, triangle, order = _qr_of_graded_rows(stacked @ right)
        right = take_columns(right, order)
    triangle = pad_with_identity(triangle, kept)
    inverse = solve_triangular(triangle, right, upper=True, left=False)
    inverse = column_scales(stacked).mT * inverse
    condition = mean_condition(inverse).clamp_min(1)

    if not (settings.may_read and kept.all()):
        eps = torch.finfo(torch.float32 if settings.widen else matrix.dtype).eps
        noise = 16 * eps * condition.clamp_max(64)
        refactors = settings.widen and not settings.transposed
        if refactors:
            # Nearly dependent columns blur the null space. Dropping that much calls for new
            # factors, of the directions that remain.
            noise = noise.maximum(eps * vector_norm(inverse, dim=-1, keepdim=True))
        right = _remove_null_part(right, null.flip(-1), ~kept.flip(-1), scales, noise)
        if refactors:
            left, triangle = reduced_qr(stacked @ right)
            triangle = pad_with_identity(triangle, kept)
    left = left[..., :rows, :] * kept
    error = solve_error(condition, columns)
    return Factors(rank[..., None, None], left, triangle, right, condition, error)


def pad_with_identity(square: Tensor, kept: Tensor) -> Tensor:
    """The identity, but `square` in the rows and columns that `kept` (*, 1, q) marks."""
    return square.where(kept & kept.mT, identity(square.shape[-1], square))


def _row_scales(stacked: Tensor, rows: int) -> Tensor:
    """A scale for each of M's rows. The ridge's share the largest, so a negligible one stays so."""
    scales = largest_entries(stacked, -1)
    scales[..., rows:, :] = largest_entries(stacked.flatten(-2), -1).unsqueeze(-1)
    return scales


def _qr_of_graded_rows(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and the column order. Sorted rows and pivoted columns keep small rows accurate."""
    by_size = matrix.abs().amax(-1).argsort(descending=True)
    graded = take_columns(matrix.mT, by_size).mT
    order = pivoted_qr(graded, rcond=0.0, check=False).permutation
    Q, R = reduced_qr(take_columns(graded, order))
    return take_columns(Q.mT, by_size.argsort()).mT, R, order


def _remove_null_part(
    right: Tensor, null: Tensor, used: Tensor, scales: Tensor, noise: Tensor
) -> Tensor:
    """Make `right` orthogonal to the `used` columns of `null`, once that is unscaled.

    Unscaling would turn rounding noise on a small column into a large false dependency. In echelon
    form such noise stands alone, and can be dropped. A second echelon form then makes the unscaled
    basis well-conditioned.
    """
    null = _echelon_form(null, used)
    null = _echelon_form(null.masked_fill(null.abs() < noise, 0) / scales.mT, used)
    lower = torch.linalg.cholesky_ex(pad_with_identity(null.mT @ null, used)).L
    null = solve_triangular(lower.mT, null, upper=True, left=False)
    for _ in range(2):  # the first pass cancels where a dependent column is small
        right = right - null @ (null.mT @ right)
    return right


def _echelon_form(basis: Tensor, used: Tensor) -> Tensor:
    """The span of the leading `used` columns, in a basis that holds the rows of an identity."""
    permutation, lower, _ = torch.linalg.lu(basis.where(used, identity(basis.shape[-1], basis)))
    pivot_rows = pad_with_identity(lower, used)
    return permutation @ solve_triangular(pivot_rows, lower * used, upper=False, left=False)
