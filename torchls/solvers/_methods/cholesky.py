"""The normal equations: the fastest method, for well-conditioned matrices of full rank."""

from functools import reduce

import torch
from numpy import broadcast_shapes
from torch import Tensor
from torch.linalg import solve_triangular

from torchls._core.gram import gram
from torchls._core.tensor_checks import check_finite, screened
from torchls._core.tensors import diagonal, identity
from torchls.errors import RankError
from torchls.kernels import small_solves
from torchls.solvers._methods import qr
from torchls.solvers._system.conditioning import (
    clears_cutoff,
    in_working_dtype,
    mean_condition,
    solve_error,
)
from torchls.solvers._system.interface import Factors, Settings, constant_rank

# Each refinement step must be sure to shrink the error by this factor.
_LARGEST_ERROR = 1 / 256
_FEW_COLUMNS = 64
_ROWS_PER_SUM = 4096


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    """A positive ridge always has a solution, so it is never refused."""
    if ridge is not None and not settings.may_read:
        factors = _by_kernel(matrix, ridge, settings)
        if factors is not None:
            return factors
        factors, usable = _by_torch(*in_working_dtype(matrix, ridge, settings), settings, safe=True)
    else:
        factors, usable = attempt(matrix, ridge, settings)
        if ridge is not None and not usable.all():
            return qr.factorize(matrix, ridge, settings)
    cause = "A is rank-deficient, or too ill-conditioned or badly scaled for method='cholesky'"
    refusal = ~usable[..., 0, 0], settings.check, RankError, cause, "use method='auto'"
    assert factors.right is not None
    return factors._replace(right=screened(factors.right, *refusal))


def attempt(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> tuple[Factors, Tensor]:
    """The factors, and a flag (*, 1, 1) for the members on which they can be trusted."""
    factors = _by_kernel(matrix, ridge, settings)
    if factors is not None:
        return factors, factors.rank > 0
    # What the kernel has given up in float64 is not worth trying in float32.
    if not (settings.widen and small_solves.suits(matrix)):
        factors, usable = _by_torch(matrix, ridge, settings)
        if not settings.widen or usable.is_meta or usable.all():
            return factors, usable
    return _by_torch(*in_working_dtype(matrix, ridge, settings), settings)


def _by_kernel(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors | None:
    """None unless the problem is small, and every member can be trusted."""
    if not (settings.equilibrate and (settings.widen or matrix.dtype == torch.float64)):
        return None
    batch, columns = matrix.shape[:-2], matrix.shape[-1]
    if ridge is not None and ridge.ndim > 2 and broadcast_shapes(batch, ridge.shape[:-2]) != batch:
        return None
    found = small_solves.suits(matrix, ridge) and small_solves.factor(
        matrix, ridge, settings.cutoff
    )
    if not found:
        return None
    inverse, condition, error = found
    return Factors(constant_rank(matrix, columns), None, None, inverse, condition, error)


def _by_torch(
    matrix: Tensor, ridge: Tensor | None, settings: Settings, safe: bool = False
) -> tuple[Factors, Tensor]:
    """If `safe`, every finite member with a positive ridge is usable."""
    rows, columns = matrix.shape[-2:]
    normal = _gram(matrix)
    if ridge is not None:
        penalty = _safe_ridge(ridge, normal, settings) if safe else ridge
        normal = normal + penalty * identity(columns, normal)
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
    usable = (error * summation_growth < _LARGEST_ERROR) & _leaves_room(lengths)
    if settings.equilibrate:
        usable &= condition * (columns * settings.cutoff) < 1
    if safe and ridge is not None:
        usable |= (ridge > 0) & condition.isfinite()
    usable &= (failures == 0)[..., None, None]
    if not settings.equilibrate:
        usable &= clears_cutoff(lower.mT, inverse, settings.cutoff)
    rank = constant_rank(normal, columns)
    return Factors(rank, right=inverse, condition=condition, error=error), usable


def _gram(matrix: Tensor) -> Tensor:
    """For few columns BLAS makes one long sum, whose rounding can hide a dependency."""
    is_thin = matrix.is_cpu and matrix.shape[-1] < _FEW_COLUMNS
    parts = matrix.split(_ROWS_PER_SUM, -2) if is_thin else [matrix]
    return reduce(Tensor.add_, (gram(part, repeatable=False) for part in parts))


def _safe_ridge(ridge: Tensor, normal: Tensor, settings: Settings) -> Tensor:
    """A positive ridge, raised for each column to where Cholesky's method cannot break down.

    Refinement aims at the true ridge, and reaches it in all but the faintest directions.
    """
    squares = diagonal(normal).unsqueeze(-2)
    if settings.transposed:  # uneven penalties would weigh the caller's rows
        squares = squares.amax(-1, keepdim=True)
    return ridge.maximum(torch.finfo(normal.dtype).eps ** 0.75 * squares * (ridge > 0))


def _leaves_room(lengths: Tensor) -> Tensor:
    """Whether the column lengths keep M'M and M'b far from overflow and underflow."""
    floor = torch.finfo(lengths.dtype).tiny ** 0.25
    return ((lengths > floor) & (lengths < 1 / floor)).all(-2, keepdim=True)
