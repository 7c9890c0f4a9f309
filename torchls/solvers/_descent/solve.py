"""Least squares by gradient descent and its relatives."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision, is_tracked, untracked, variation
from torchls._core.checks import check_choice
from torchls._core.tensor_checks import broadcast_batch
from torchls._core.tensors import dot
from torchls.errors import InputError, ShapeError
from torchls.solvers._descent.loop import ITERATES, multiplier, run, summarized
from torchls.solvers._descent.rules import RULES, Quadratic, Tuning, within
from torchls.solvers._factorization import Factorization
from torchls.solvers._inputs import (
    as_scalars,
    as_start,
    companion_columns,
    dense_problem,
    unmistakable,
    weighted_rows,
)
from torchls.solvers._lstsq import factorize
from torchls.solvers._methods.scaling import choose_scales
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult, iteration_result
from torchls.solvers._variants.reduction import square_root, whitened

# The method that alone reads each of these arguments.
_OWNERS = {
    "momentum": "momentum",
    "batch_size": "minibatch",
    "radius": "projected",
    "metric": "gradient",
}


@full_precision
def descent_lstsq(
    A: Tensor,
    b: Tensor,
    *,
    method: str = "gradient",
    ridge: float | Tensor = 0.0,
    weights: Tensor | None = None,
    covariance: Tensor | None = None,
    c: Tensor | None = None,
    step_size: float | None = None,
    momentum: float | None = None,
    batch_size: int | None = None,
    radius: float | None = None,
    metric: Tensor | None = None,
    iterate: str | None = None,
    tolerance: float | None = None,
    max_steps: int = 10_000,
    start: Tensor | None = None,
    seed: int = 0,
    check: bool = True,
) -> LstsqResult:
    """Minimise f = (|Ax - b|^2 + ridge |x|^2) / 2 + c'x by first-order steps.

    The result says whether each member `converged`, and in how many `steps`; if one did not, a
    `ConvergenceWarning` says how far it got. Derivatives are those of the exact minimiser: no
    step is unrolled, and recording them costs a direct solve.

    Args:
        A: (*, n, p), dense.
        b: (*, n) or (*, n, k), read as by `lstsq`.
        method: "gradient", "momentum", "minibatch" (steps on f / n), "greedy" (one coordinate at a
            time) or "projected" (keeps |x| <= `radius`).
        ridge: as for `lstsq`.
        weights: (*, n), as for `lstsq`, except that a weight of 0 gets a gradient of 0.
        covariance: (*, n, n), as for `generalized_lstsq`.
        c: (*, p) or (*, p, k), the linear term. Default: zeros.
        step_size: a constant step. Default: exact line search ("gradient", "greedy"), or a stable
            step from the largest curvature, which decays for "minibatch". Without `step_size`,
            `metric` or `radius`, columns of very different lengths are scaled first.
        momentum: in [0, 1), for "momentum". Default 0.9.
        batch_size: for "minibatch". Default 32.
        radius: for "projected", which requires it.
        metric: (*, p, p), positive definite; "gradient" then follows inverse(metric) @ gradient.
        iterate: return the "last" iterate, the "best", their "average", or their "weighted"
            average (step t counts t times). Default: "weighted" for "minibatch", else "last".
        tolerance: stop once the gradient, in units of the columns' lengths, is this fraction of its
            size at x = 0. That does not bound the error in x.
            Default: 1e-3 for "minibatch", else eps^(2/3).
        max_steps: the most steps to take.
        start: the first point, as for `lstsq`. Default: zeros.
        seed: for the order of the mini-batches.
        check: refuse bad values. Without checks no value is read, so all `max_steps` run.

    Raises:
        DivergenceError: if `step_size` drives the iterates to infinity.
    """
    _check_owners(method, momentum=momentum, batch_size=batch_size, radius=radius, metric=metric)
    A, columns, covariance, metric = dense_problem(
        A, b, check, covariance=covariance, metric=metric
    )
    if 0 in A.shape[-2:]:
        raise ShapeError(f"A has shape {tuple(A.shape)}, so there is no step to take; use lstsq")
    c = companion_columns("c", c, A.mT, columns, check)
    f = _objective(A, columns.matrix, ridge, weights, covariance, c, check)
    root = None if metric is None else square_root("metric", metric, A.shape[-1], check)

    is_noisy = method == "minibatch"
    iterate = ("weighted" if is_noisy else "last") if iterate is None else iterate
    check_choice("iterate", iterate, ITERATES)
    if tolerance is None:
        tolerance = 1e-3 if is_noisy else torch.finfo(A.dtype).eps ** (2 / 3)
    momentum = 0.9 if momentum is None else momentum
    batch_size = 32 if batch_size is None else batch_size
    tuning = Tuning(step_size, momentum, batch_size, radius, seed, tolerance, max_steps, check)
    every = max(A.shape[-2] // batch_size, 1) if is_noisy else 1

    start = None if start is None else as_start(start, A, columns, check)
    # These three are stated in the caller's units.
    is_fixed = step_size is not None or radius is not None or root is not None
    search = Options("lsqr", max_steps=None if check else min(max_steps, 200), check=check)

    def descend(root: Tensor | None, start: Tensor | None, *parts: Tensor) -> tuple[Tensor, ...]:
        A, b, ridge, c = parts
        scales, lengths = choose_scales(A, ridge, None if is_fixed else search.settings(A), A)
        scales = torch.ones_like(scales) if is_fixed else scales
        f, unit = Quadratic(A, b, ridge, c, radius).scaled(scales)
        x = f.origin() + (0 if start is None else start / unit)
        x = x if f.radius is None else within(x, f.radius)
        steer = [] if root is None else [lambda gradient: torch.cholesky_solve(gradient, root)]
        points = summarized(RULES[method](f, x, tuning, *steer), f, x, iterate)
        x, *report = run(points, f, x, lengths / scales, tuning, every)
        return x * unit, *report

    x, converged, steps = untracked(descend, root, start, f.A, f.b, f.ridge, f.c)
    if is_tracked(f.A, f.b, f.ridge, f.c):
        x = x + variation(_exact_minimiser(f, x, radius, check))
    return iteration_result(columns.shaped_alike(x), converged, steps)


def _objective(
    A: Tensor,
    b: Tensor,
    ridge: float | Tensor,
    weights: Tensor | None,
    covariance: Tensor | None,
    c: Tensor,
    check: bool,
) -> Quadratic:
    if weights is not None and covariance is not None:
        raise InputError("pass either weights or a covariance")
    if weights is not None:
        A, b = weighted_rows(A, b, weights, check)
    if covariance is not None:
        A, b = whitened(A, b, covariance, check)
    ridge = as_scalars("ridge", ridge, A, check)
    broadcast_batch(ridge=ridge.shape[:-2], b=b.shape[:-2], c=c.shape[:-2])
    return Quadratic(A, b, ridge, c)


def _exact_minimiser(f: Quadratic, near: Tensor, radius: float | None, check: bool) -> Tensor:
    """By the implicit rule. A bound that binds is a ridge, which Newton's method keeps in step."""
    if radius is None:
        return _factorize_and_solve(f, check)[1]
    # Each column has a ridge of its own, so each becomes a batch member.
    extra = multiplier(f, near, radius).detach()
    b, c, extra = (part.mT.unsqueeze(-1) for part in (f.b, f.c, extra))
    A, ridge, binds = f.A.unsqueeze(-3), f.ridge.unsqueeze(-3), extra > 0
    factored, x = _factorize_and_solve(Quadratic(A, b, ridge + extra, c), check)
    for _ in range(2):
        slope = 2 * dot(x, factored.solve_gram(x)).where(binds, 1)
        extra = (extra + binds * (dot(x, x) - radius**2) / slope).clamp_min(0)
        factored, x = _factorize_and_solve(Quadratic(A, b, ridge + extra, c), check)
    return x.squeeze(-1).mT


def _factorize_and_solve(f: Quadratic, check: bool) -> tuple[Factorization, Tensor]:
    factored = factorize(f.A, ridge=f.ridge[..., 0, 0], check=check)
    x = factored.solve(unmistakable(f.b, f.A)).solution
    return factored, x - factored.solve_gram(unmistakable(f.c, f.A))


def _check_owners(method: str, **arguments: object) -> None:
    check_choice("method", method, list(RULES))
    for name, value in arguments.items():
        if value is not None and method != _OWNERS[name]:
            raise InputError(f"{name} applies only to method={_OWNERS[name]!r}, not {method!r}")
    if method == "projected" and arguments["radius"] is None:
        raise InputError("method='projected' needs a radius, the largest norm that x may have")
