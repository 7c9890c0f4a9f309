"""Householder QR: backward stable, for matrices of full rank."""

import torch
from torch import Tensor

from torchls._core.tensor_checks import check_finite
from torchls.solvers._conditioning import (
    accept_or_refuse,
    clears_cutoff,
    column_scales,
    invert_upper,
    mean_condition,
    solve_error,
)
from torchls.solvers._interface import Factors, Settings, constant_rank, with_ridge_rows


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    if settings.check:
        check_finite("A", matrix)
    factors, usable = attempt(matrix, ridge, settings)
    cause = "A is rank-deficient, or too close to it for method='qr'"
    return accept_or_refuse(factors, usable, settings, cause, "use method='auto', or a ridge")


def attempt(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> tuple[Factors, Tensor]:
    """The factors, and a flag (*, 1, 1) for the members that surely have full rank."""
    Q, R = torch.linalg.qr(with_ridge_rows(matrix, ridge))
    return assess(Q[..., : matrix.shape[-2], :], R, settings)


def assess(Q: Tensor, R: Tensor, settings: Settings) -> tuple[Factors, Tensor]:
    """As `attempt`, for a QR factorization that is already at hand."""
    columns = R.shape[-1]
    scaled = R / column_scales(R)
    inverse = invert_upper(scaled)
    condition = mean_condition(inverse)
    if settings.equilibrate:
        usable = clears_cutoff(scaled, inverse, settings.cutoff)
    else:
        usable = clears_cutoff(R, invert_upper(R), settings.cutoff)
    error = solve_error(condition, columns)
    return Factors(constant_rank(R, columns), Q, R, condition=condition, error=error), usable
