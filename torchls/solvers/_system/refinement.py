"""Solving with `Factors`, and refining the answer as far as the problem calls for."""

from functools import reduce

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchls._core.tensors import concatenate, thin_product
from torchls.kernels import small_solves
from torchls.solvers._system.conditioning import solve_error
from torchls.solvers._system.extra_precision import Arithmetic, power_of_two, precise_arithmetic
from torchls.solvers._system.interface import Factors, Settings, Solved

# Up to this many multiplications, a product costs less than the call that makes it.
_SMALL_PRODUCT = 4096
# Past this error, a refinement step might do harm.
_HOPELESS_ERROR = 0.25
_MOST_STEPS = 10
# The steps to take when values may not be read, with plain and with extra-precise residuals.
_BLIND_STEPS = {False: 2, True: 5}


def solve(
    matrix: Tensor,
    ridge: Tensor | None,
    factors: Factors,
    b: Tensor | None,
    c: Tensor | None,
    settings: Settings,
) -> Solved:
    """r and x from the factors, refined. All of it is done in the factors' dtype."""
    columns = max(side.shape[-1] for side in (b, c) if side is not None)
    dtype = matrix.dtype
    working = dtype if factors.error is None else factors.error.dtype
    skips_r = settings.answer_only and not settings.transposed
    may_polish = settings.may_read and not settings.for_derivative
    precise = settings.precise or (may_polish and is_cheap_to_polish(matrix, columns))
    if working == torch.float64 and _is_for_kernel(matrix, ridge, factors, b, c, columns):
        assert factors.right is not None and factors.condition is not None
        inverse = factors.right, factors.condition
        return Solved(*small_solves.solve(matrix, ridge, inverse, b, c, precise, skips_r))

    matrix = matrix.to(working)
    ridge, b, c = (part if part is None else part.to(working) for part in (ridge, b, c))
    unit = _unit(factors, b, c)
    b, c = (side if side is None else side / unit for side in (b, c))
    precise, steps = _plan(factors, dtype, matrix.shape[-1], precise, settings)
    r, x = apply_factors(matrix, factors, b, c, skips_r and steps == 0)
    if steps:
        r, x = _refine(matrix, ridge, factors, b, c, r, x, precise, steps)
    return Solved((r * unit).to(dtype), (x * unit).to(dtype))


def is_cheap_to_polish(matrix: Tensor, columns: int) -> bool:
    """Small problems in float64 get extra-precise residuals unasked, as they cost so little."""
    return matrix.dtype == torch.float64 and matrix.numel() * columns <= _SMALL_PRODUCT


def _is_for_kernel(
    matrix: Tensor,
    ridge: Tensor | None,
    factors: Factors,
    b: Tensor | None,
    c: Tensor | None,
    columns: int,
) -> bool:
    is_cholesky = factors.left is None and factors.triangle is None
    if not (is_cholesky and columns and factors.rank.shape[:-2] == matrix.shape[:-2]):
        return False
    return small_solves.suits(matrix, ridge, b, c, factors.right, factors.condition, sides=columns)


def _unit(factors: Factors, b: Tensor | None, c: Tensor | None) -> Tensor:
    """For each column, the size of r. In that unit M'r can neither underflow nor overflow."""
    parts = [
        part for part in (b, c if c is None else to_coordinates(factors, c)) if part is not None
    ]
    return power_of_two(parts[0] if len(parts) == 1 else concatenate(parts, -2))


def _plan(
    factors: Factors, dtype: torch.dtype, size: int, precise: bool, settings: Settings
) -> tuple[bool, int]:
    """Whether to use extra-precise residuals, and for how many steps, for a result in `dtype`.

    They are used unasked where half the digits are at stake: the error of a least-squares solution
    grows as condition^2. With factors wider than `dtype`, plain residuals are precise enough.
    """
    if factors.condition is None or factors.error is None or factors.error.numel() == 0:
        return False, 0
    is_widened = factors.error.dtype != dtype
    if not settings.may_read:
        return (False, 1 + precise) if is_widened else (precise, _BLIND_STEPS[precise])
    improvable = factors.error < _HOPELESS_ERROR
    eps = torch.finfo(dtype).eps
    condition = factors.condition.where(improvable, 1)
    precise = precise or (not is_widened and condition.max().item() > eps**-0.25)

    # Each step multiplies the error by `factors.error`. Plain residuals can only match QR.
    if precise or is_widened:
        goal = torch.full_like(condition, eps**1.5 if precise else eps / 16)
    else:
        goal = 1.5 * solve_error(condition, size)
    solves = (goal.log() / factors.error.log()).where(improvable, 1).max().ceil()
    return precise and not is_widened, min(max(int(solves) - 1, 0), _MOST_STEPS)


def _refine(
    matrix: Tensor,
    ridge: Tensor | None,
    factors: Factors,
    b: Tensor | None,
    c: Tensor | None,
    r: Tensor,
    x: Tensor,
    precise: bool,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Corrects r and x together (Björck), so that a large residual costs no accuracy."""
    assert factors.error is not None
    improvable = factors.error < _HOPELESS_ERROR
    times, transposed_times, total = precise_arithmetic(matrix) if precise else _plain(matrix)
    for _ in range(steps):
        # By how much (r, x) misses each equation. If r was computed as b - Mx, the first holds.
        first = total(b, -r, *times(-x)) if precise or factors.left is not None else None
        penalty = None if ridge is None else (ridge.double() if precise else ridge) * x
        r_step, x_step = apply_factors(
            matrix, factors, first, total(c, penalty, *transposed_times(-r))
        )
        taken = improvable & x_step.sum(-2, keepdim=True).isfinite()  # M'r can overflow
        r, x = torch.where(taken, r + r_step, r), torch.where(taken, x + x_step, x)
    return r, x


def apply_factors(
    matrix: Tensor, factors: Factors, b: Tensor | None, c: Tensor | None, skips_r: bool = False
) -> tuple[Tensor, Tensor]:
    """r and x from the factors alone."""
    basis = matrix if factors.left is None else factors.left
    of_b = None if b is None else thin_product(basis.mT, b)
    if factors.left is None:
        coordinates = to_coordinates(factors, _minus(of_b, c))
    else:
        coordinates = _minus(of_b, None if c is None else to_coordinates(factors, c))
    x = from_coordinates(factors, coordinates)
    if skips_r:
        return x[..., :0, :], x
    return _minus(b, thin_product(basis, x if factors.left is None else coordinates)), x


def from_coordinates(factors: Factors, columns: Tensor) -> Tensor:
    """`right @ inverse(triangle) @ columns`."""
    if factors.triangle is not None:
        columns = solve_triangular(factors.triangle, columns, upper=True)
    return columns if factors.right is None else factors.right @ columns


def to_coordinates(factors: Factors, columns: Tensor) -> Tensor:
    """The transpose of `from_coordinates`."""
    if factors.right is not None:
        columns = factors.right.mT @ columns
    if factors.triangle is None:
        return columns
    return solve_triangular(factors.triangle.mT, columns, upper=False)


def _plain(matrix: Tensor) -> Arithmetic:
    return (
        lambda x: [thin_product(matrix, x)],
        lambda r: [thin_product(matrix.mT, r)],
        lambda *terms: reduce(torch.add, (term for term in terms if term is not None)),
    )


def _minus(first: Tensor | None, second: Tensor | None) -> Tensor:
    """A difference in which one side may be None for zeros."""
    if first is None:
        assert second is not None
        return -second
    return first if second is None else first - second
