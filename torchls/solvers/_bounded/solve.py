"""Non-negative and box-bounded least squares: its arguments and its derivatives."""

import math
import numbers
import warnings

import torch
from torch import Tensor

from torchls._core.autodiff import any_set, full_precision, is_tracked, untracked, variation
from torchls._core.tensor_checks import broadcast_batch, refuse
from torchls.errors import ConvergenceWarning, InputError, NonFiniteError
from torchls.solvers._bounded.active_set import FreeColumns, minimise
from torchls.solvers._inputs import (
    Columns,
    as_scalars,
    as_weights,
    dense_problem,
    like_solution,
    row_multipliers,
)
from torchls.solvers._result import LstsqResult, iteration_result


@full_precision
def bounded_lstsq(
    A: Tensor,
    b: Tensor,
    lower: float | Tensor | None = 0.0,
    upper: float | Tensor | None = None,
    *,
    ridge: float | Tensor = 0.0,
    weights: Tensor | None = None,
    check: bool = True,
) -> LstsqResult:
    """Minimise `lstsq`'s objective subject to `lower <= x <= upper`; by default, x >= 0.

    An active-set search finds which coefficients lie exactly on a bound, and the others are the
    `lstsq` solution for what those leave. A may be tall or wide, and of any rank. If many x fit
    equally well, the result is one of them; a ridge makes it unique. The solution is
    differentiable in A, b, the bounds, `ridge` and `weights` while the same bounds hold it.

    Args:
        A: (*, n, p), dense.
        b: (*, n) or (*, n, k), read as by `lstsq`.
        lower: a number, or a tensor that is (p,) or broadcasts against the solution. None or
            -inf is no bound.
        upper: likewise. Equal bounds fix a coefficient.
        ridge: as for `lstsq`.
        weights: (*, n), as for `lstsq`.
        check: refuse bad values. The search reads values either way, so it makes a GPU wait.

    Returns:
        The solution, with `rank` -1, and the search's `steps`.

    Example:
        >>> bounded_lstsq(torch.eye(3), torch.tensor([-1.0, 0.5, 2.0]), upper=1.0).solution
        tensor([0.0000, 0.5000, 1.0000])
    """
    A, columns = dense_problem(A, b, check)
    lower = _as_bound("lower", lower, -math.inf, A, columns)
    upper = _as_bound("upper", upper, math.inf, A, columns)
    ridge = as_scalars("ridge", ridge, A, check)
    weights = None if weights is None else as_weights(weights, A, check)
    parts = {"A": A, "b": columns.matrix, "lower": lower, "upper": upper}
    parts |= {"ridge": ridge} | ({} if weights is None else {"weights": weights})
    broadcast_batch(**{name: part.shape[:-2] for name, part in parts.items()})
    if check:
        has_room = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
        refuse(
            ~has_room.flatten(-2).all(-1),
            InputError,
            "no number lies between lower and upper, or one of them is NaN",
            "lower is 0 unless given, and None means no bound",
        )

    # Each column of b has its own active set, so each becomes a batch member.
    b, lower, upper = (part.mT.unsqueeze(-1) for part in (columns.matrix, lower, upper))
    A, ridge = A.unsqueeze(-3), ridge.unsqueeze(-3)
    weights = None if weights is None else weights.unsqueeze(-3)
    x, converged, steps = untracked(_minimise, A, b, ridge, weights, lower, upper)
    if check:
        _check_outcome(x, converged)
    if is_tracked(A, b, ridge, weights, lower, upper):
        is_free = (x > lower) & (x < upper)
        held = torch.where(x == lower, lower, upper).masked_fill(is_free, 0)
        free = FreeColumns(A, is_free, ridge, weights)
        x = x + variation(held + free.solve(b - A @ held))
    x, converged, steps = (part.squeeze(-1).mT for part in (x, converged, steps))
    return iteration_result(columns.shaped_alike(x).contiguous(), converged, steps)


def _as_bound(
    name: str, bound: float | Tensor | None, absent: float, A: Tensor, b: Columns
) -> Tensor:
    """(*, p, k)."""
    if bound is None or isinstance(bound, numbers.Real):
        value = absent if bound is None else float(bound)
        bound = torch.tensor(value, dtype=torch.float64).to(A.dtype)  # rounds, even to infinity
    if isinstance(bound, Tensor):
        bound = bound.to(A.device).reshape(1) if bound.ndim == 0 else bound
        sizes, dim = list(bound.shape), -1 if b.is_vector or bound.ndim == 1 else -2
        sizes[dim] = A.shape[-1] if sizes[dim] == 1 else sizes[dim]
        bound = bound.expand(sizes)
    return like_solution(name, bound, A, b)  # type: ignore[arg-type]  # which refuses others


def _minimise(
    A: Tensor, b: Tensor, ridge: Tensor, weights: Tensor | None, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    if weights is not None:
        A, b = row_multipliers(weights) * A, row_multipliers(weights) * b
    return minimise(A, b, ridge, lower, upper)


def _check_outcome(x: Tensor, converged: Tensor) -> None:
    cause = f"the solution is not finite in {x.dtype}"
    refuse(
        ~x.isfinite().flatten(-3).all(-1), NonFiniteError, cause, "rescale A and b, or use float64"
    )
    if not x.is_meta and any_set(~converged):
        warnings.warn(
            "the search for the active bounds did not settle; add a ridge, or use float64",
            ConvergenceWarning,
            stacklevel=2,
        )
