"""The normal equations: the fastest method, for well-conditioned matrices of full rank."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchls._core.gram import gram
from torchls._core.tensor_checks import check_finite, screened
from torchls._core.tensors import diagonal, identity
from torchls.errors import RankError
from torchls.solvers._system.conditioning import (
    clears_cutoff,
    mean_condition,
    solve_error,
)
from torchls.solvers._system.interface import Factors, Settings, constant_rank

# Each refinement step must be sure to shrink the error by this factor.
_LARGEST_ERROR = 1 / 256


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    factors, usable = attempt(matrix, ridge, settings)
    cause = "A is rank-deficient, or too ill-conditioned or badly scaled for method='cholesky'"
    refusal = ~usable[..., 0, 0], settings.check, RankError, cause, "use method='auto'"
    return factors._replace(right=screened(factors.right, *refusal))


def attempt(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> tuple[Factors, Tensor]:
    """The factors, and a flag (*, 1, 1) for the members on which they can be trusted."""
    rows, columns = matrix.shape[-2:]
    normal = gram(matrix, repeatable=False)
    if ridge is not None:
        normal = normal + ridge * identity(columns, normal)
    lengths = diagonal(normal).sqrt().unsqueeze(-1)
    # NaN and infinity in M reach the diagonal of M'M, which spares a pass over M.
    if settings.check and settings.may_read and not lengths.sum().isfinite():
        check_finite("A", matrix)

    # In place and in LAPACK's layout: on many small matrices, copies cost as much as the work.
    lower, failures = normal.mT, normal.new_empty(normal.shape[:-2], dtype=torch.int32)
    torch.linalg.cholesky_ex(lower, out=(lower, failures))
    inverse = solve_triangular(lower, identity(columns, lower), upper=False).mT
    condition = mean_condition(inverse, lengths)
    error = solve_error(condition.square(), columns)

    summation_growth = 1 + rows**0.5 / 16
    usable = (failures == 0)[..., None, None] & (error * summation_growth < _LARGEST_ERROR)
    usable &= _leaves_room(lengths)
    if not settings.equilibrate:
        usable &= clears_cutoff(lower.mT, inverse, settings.cutoff)
    rank = constant_rank(normal, columns)
    return Factors(rank, right=inverse, condition=condition, error=error), usable


def _leaves_room(lengths: Tensor) -> Tensor:
    """Whether the column lengths keep M'M and M'b far from overflow and underflow."""
    floor = torch.finfo(lengths.dtype).tiny ** 0.25
    return ((lengths > floor) & (lengths < 1 / floor)).all(-2, keepdim=True)
