"""The normal equations: the fastest method, for well-conditioned matrices of full rank."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchls._core.tensor_checks import check_finite
from torchls._core.tensors import diagonal, identity
from torchls.solvers._conditioning import (
    accept_or_refuse,
    clears_cutoff,
    mean_condition,
    solve_error,
)
from torchls.solvers._interface import Factors, Settings, constant_rank

# Each refinement step must be sure to shrink the error by this factor.
_LARGEST_ERROR = 1 / 256
# Narrower panels than this lose more in the matrix product's speed than they save in work.
_PANEL_COLUMNS = 64


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    factors, usable = attempt(matrix, ridge, settings)
    cause = "A is rank-deficient, or too ill-conditioned or badly scaled for method='cholesky'"
    return accept_or_refuse(factors, usable, settings, cause, "use method='auto'")


def attempt(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> tuple[Factors, Tensor]:
    """The factors, and a flag (*, 1, 1) for the members on which they can be trusted."""
    rows, columns = matrix.shape[-2:]
    gram = _upper_gram(matrix)
    if ridge is not None:
        gram = gram + ridge * identity(columns, gram)
    lengths = diagonal(gram).sqrt().unsqueeze(-1)
    # NaN and infinity in M reach the diagonal of M'M, which spares a pass over M.
    if settings.check and settings.may_read and not lengths.sum().isfinite():
        check_finite("A", matrix)

    # In place and in LAPACK's layout: on many small matrices, copies cost as much as the work.
    lower, failures = gram.mT, gram.new_empty(gram.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(lower, out=(lower, failures))
    inverse = solve_triangular(lower, identity(columns, lower), upper=False).mT
    condition = mean_condition(inverse, lengths)
    error = solve_error(condition.square(), columns)

    summation_growth = 1 + rows**0.5 / 16
    usable = (failures == 0)[..., None, None] & (error * summation_growth < _LARGEST_ERROR)
    usable &= _leaves_room(lengths)
    if not settings.equilibrate:
        usable &= clears_cutoff(lower.mT, inverse, settings.cutoff)
    rank = constant_rank(gram, columns)
    return Factors(rank, right=inverse, condition=condition, error=error), usable


def _upper_gram(matrix: Tensor) -> Tensor:
    """M'M, of which only the upper triangle is sure to be filled in: torch has no `syrk`."""
    rows, columns = matrix.shape[-2:]
    panels = min(columns // _PANEL_COLUMNS, 8)
    if panels < 2 or rows < 1024:
        return matrix.mT @ matrix
    gram = matrix.new_zeros(*matrix.shape[:-2], columns, columns)
    width = 8 * -(-columns // (8 * panels))
    for start in range(0, columns, width):
        panel = slice(start, start + width)
        gram[..., panel, start:] = matrix[..., panel].mT @ matrix[..., start:]
    return gram


def _leaves_room(lengths: Tensor) -> Tensor:
    """Whether the column lengths keep M'M and M'b far from overflow and underflow."""
    floor = torch.finfo(lengths.dtype).tiny ** 0.25
    return ((lengths > floor) & (lengths < 1 / floor)).all(-2, keepdim=True)
