"""Solving with `Factors`, and refining the answer as far as the problem calls for."""

from functools import reduce

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torchls._core.tensors import thin_product
from torchls.solvers._system.conditioning import solve_error
from torchls.solvers._system.extra_precision import Arithmetic, precise_arithmetic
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
    """r and x from the factors, then corrected together (Björck): a large r costs no accuracy."""
    columns = max(side.shape[-1] for side in (b, c) if side is not None)
    precise, steps = _plan(matrix, factors, columns, settings)
    skips_r = settings.answer_only and not settings.transposed and steps == 0
    r, x = apply_factors(matrix, factors, b, c, skips_r)
    if steps == 0 or factors.error is None:
        return Solved(r, x)

    times, transposed_times, total = precise_arithmetic(matrix) if precise else _plain(matrix)
    for _ in range(steps):
        # By how much (r, x) misses each equation. If r was computed as b - Mx, the first holds.
        first = total(b, -r, *times(-x)) if precise or factors.left is not None else None
        penalty = None if ridge is None else (ridge.double() if precise else ridge) * x
        r_step, x_step = apply_factors(
            matrix, factors, first, total(c, penalty, *transposed_times(-r))
        )
        taken = (factors.error < _HOPELESS_ERROR) & x_step.sum(
            -2, keepdim=True
        ).isfinite()  # M'r can overflow
        r, x = torch.where(taken, r + r_step, r), torch.where(taken, x + x_step, x)
    return Solved(r, x)


def _plan(matrix: Tensor, factors: Factors, columns: int, settings: Settings) -> tuple[bool, int]:
    """Whether to use extra-precise residuals, and for how many steps.

    They are used unasked where they are cheap (small problems in float64), and where half
    the digits are at stake: the error of a least-squares solution grows as condition^2.
    """
    work = matrix.numel() * columns
    if work == 0 or factors.condition is None or factors.error is None:
        return False, 0
    if not settings.may_read:
        return settings.precise, _BLIND_STEPS[settings.precise]
    improvable = factors.error < _HOPELESS_ERROR
    eps = torch.finfo(factors.error.dtype).eps
    condition = factors.condition.where(improvable, 1)
    is_cheap = work <= _SMALL_PRODUCT and matrix.dtype == torch.float64
    polish = is_cheap and not settings.for_derivative
    precise = settings.precise or polish or condition.max().item() > eps**-0.25

    # Each step multiplies the error by `factors.error`. Plain residuals can only match QR.
    of_qr = solve_error(condition, matrix.shape[-1])
    goal = torch.full_like(of_qr, eps**1.5) if precise else 1.5 * of_qr
    solves = (goal.log() / factors.error.log()).where(improvable, 1).max().ceil()
    return precise, min(max(int(solves) - 1, 0), _MOST_STEPS)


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
