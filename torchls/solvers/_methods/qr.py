"""Householder QR: backward stable, for matrices of full rank."""

import torch
from torch import Tensor

from torchls._core.tensor_checks import screened
from torchls._core.tensors import column_scales
from torchls.errors import RankError
from torchls.linalg.internal import reduced_qr
from torchls.solvers._system.conditioning import (
    clears_cutoff,
    default_cutoff,
    in_working_dtype,
    invert_upper,
    mean_condition,
    solve_error,
)
from torchls.solvers._system.interface import Factors, Settings, constant_rank, with_ridge_rows


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    cause = "A is rank-deficient, or too close to it for method='qr'"
    matrix, ridge = in_working_dtype(matrix, ridge, settings)
    cutoff: float | Tensor = settings.cutoff
    if ridge is not None and settings.equilibrate:
        # A positive ridge gives full rank, whatever the rounding of the entries.
        cutoff = torch.full_like(ridge, settings.cutoff).masked_fill(
            ridge > 0, default_cutoff(matrix)
        )
    factors, usable = attempt(matrix, ridge, settings, cutoff)
    return accepted(factors, usable, settings.check, cause, "use method='auto', or a ridge")


def accepted(factors: Factors, usable: Tensor, check: bool, *refusal: str) -> Factors:
    assert factors.triangle is not None
    triangle = screened(factors.triangle, ~usable[..., 0, 0], check, RankError, *refusal)
    return factors._replace(triangle=triangle)


def attempt(
    matrix: Tensor, ridge: Tensor | None, settings: Settings, cutoff: float | Tensor | None = None
) -> tuple[Factors, Tensor]:
    """The factors, and a flag (*, 1, 1) for the members that surely have full rank."""
    Q, R = reduced_qr(with_ridge_rows(matrix, ridge))
    return assess(Q[..., : matrix.shape[-2], :], R, settings, cutoff)


def assess(
    Q: Tensor, R: Tensor, settings: Settings, cutoff: float | Tensor | None = None
) -> tuple[Factors, Tensor]:
    """As `attempt`, for a QR factorization that is already at hand."""
    columns, cutoff = R.shape[-1], settings.cutoff if cutoff is None else cutoff
    scaled = R / column_scales(R)
    inverse = invert_upper(scaled)
    condition = mean_condition(inverse)
    if settings.equilibrate:
        usable = clears_cutoff(scaled, inverse, cutoff)
    else:
        usable = clears_cutoff(R, invert_upper(R), cutoff)
    error = solve_error(condition, columns)
    return Factors(constant_rank(R, columns), Q, R, condition=condition, error=error), usable
