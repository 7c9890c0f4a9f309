"""LSQR (Paige and Saunders), which needs only products with the matrix.

Its test of convergence sees only the longest columns, so it runs on scaled ones: see
`scaling`, which makes its `Factors`.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.tensors import column_lengths, concatenate
from torchls.errors import ConvergenceWarning
from torchls.solvers._operator import Matrix
from torchls.solvers._system.interface import Factors, Settings, Solved
from torchls.solvers._system.refinement import apply_factors

Product = Callable[[Tensor], Tensor]


class Run(NamedTuple):
    """x, and a report (*, 1, k) on each column. `progress` is what must fall to the tolerance."""

    x: Tensor
    converged: Tensor
    steps: Tensor
    progress: Tensor


class Stacked(NamedTuple):
    """S = [M; root I], with its columns divided by `scales`."""

    matrix: Matrix
    root: Tensor | None
    scales: Tensor | float = 1.0

    def times(self, scaled: Tensor) -> Tensor:
        x = scaled / self.scales
        product = self.matrix @ x
        return product if self.root is None else concatenate([product, self.root * x], -2)

    def transposed_times(self, y: Tensor) -> Tensor:
        rows = self.matrix.shape[-2]
        product = self.matrix.mT @ y[..., :rows, :]
        if self.root is not None:
            product = product + self.root * y[..., rows:, :]
        return product / self.scales

    def padded(self, b: Tensor) -> Tensor:
        """[b; 0]."""
        extra = 0 if self.root is None else self.matrix.shape[-1]
        return torch.nn.functional.pad(b, (0, 0, 0, extra))

    def solve(self, target: Tensor, settings: Settings, start: Tensor | None = None) -> Run:
        """The x that minimises |Sx - target|, and of those the scaled distance from `start`."""
        size, origin = column_lengths(target), 0.0 if start is None else start
        if start is not None:
            missed = target - self.times(start * self.scales)
            is_worse = column_lengths(missed) > size  # than zero, whose rounding is smaller too
            target, origin = target.where(is_worse, missed), start.masked_fill(is_worse, 0)
        run = _iterate(self.times, self.transposed_times, target, size, settings)
        return run._replace(x=origin + run.x / self.scales)

    def solve_transposed(self, c: Tensor, settings: Settings) -> Run:
        """pinv(S') c."""
        target = c / self.scales
        return _iterate(self.transposed_times, self.times, target, column_lengths(target), settings)


def solve(
    matrix: Matrix,
    ridge: Tensor | None,
    factors: Factors,
    b: Tensor | None,
    c: Tensor | None,
    settings: Settings,
    start: Tensor | None = None,
) -> Solved:
    """With S = [M; sqrt(ridge) I], x is pinv(S) ([b; 0] - pinv(S') c): one run, or two with c."""
    if factors.left is not None:
        return Solved(*apply_factors(factors.left, factors, b, c))
    rows, root = matrix.shape[-2], None if ridge is None else ridge.sqrt()
    is_scaled = factors.scales is not None and not settings.transposed
    S = Stacked(matrix, root, factors.scales if is_scaled else 1.0)  # type: ignore[arg-type]

    runs, target = [], None if b is None else S.padded(b)
    if c is not None:
        if settings.transposed and (start is not None or _is_uneven(factors, settings)):
            runs.append(_fit_wide(matrix.mT, root, factors, c, settings, start))
        else:
            runs.append(S.solve_transposed(c, settings))
        shortest = runs[0].x
        if b is None and settings.answer_only and settings.transposed:
            return _report(shortest[..., :rows, :], shortest[..., :0, :], runs, settings)
        target = -shortest if target is None else target - shortest
    assert target is not None
    runs.append(
        _fit(S, factors, target, settings, start) if is_scaled else S.solve(target, settings)
    )
    x = runs[-1].x
    return _report(shortest[..., :rows, :] if b is None else b - matrix @ x, x, runs, settings)


def _fit(
    S: Stacked, factors: Factors, target: Tensor, settings: Settings, start: Tensor | None
) -> Run:
    """The run for the caller's own coefficients."""
    assert factors.scales is not None and factors.lengths is not None
    first = S._replace(scales=factors.scales).solve(target, settings, start)
    if not _is_uneven(factors, settings):
        return first
    # The short ones among columns that share a scale were not tested. With scales of their own
    # they are, but then a step no longer keeps the solution the shortest.
    second = S._replace(scales=factors.lengths).solve(target, settings, first.x)
    slack = 4 * torch.finfo(target.dtype).eps ** 0.5 + (settings.tolerance or 0)
    is_shortest = column_lengths(second.x - first.x) <= slack * column_lengths(second.x)
    is_shortest |= (factors.scales == factors.lengths).all(-2, keepdim=True)
    if S.root is not None and settings.answer_only:  # a derivative would have no such second run
        is_shortest |= S.root > 0
    if settings.check and settings.may_read and (second.converged & ~is_shortest).any():
        warnings.warn(
            "A has dependent columns of very different lengths, so LSQR found a minimiser that "
            "may not be the shortest, and its derivatives may be wrong; scale the columns, use "
            "float64, or pass a dense A to method='auto'",
            ConvergenceWarning,
            stacklevel=2,
        )
    return second._replace(
        converged=second.converged & is_shortest, steps=first.steps + second.steps
    )


def _fit_wide(
    A: Matrix,
    root: Tensor | None,
    factors: Factors,
    b: Tensor,
    settings: Settings,
    start: Tensor | None,
) -> Run:
    """pinv([A, root I]) b, which is the ridge solution above its residual over `root`."""
    S = Stacked(A, root)
    run = _fit(S, factors, S.padded(b), settings, start)
    if root is None:
        return run
    residual = ((b - A @ run.x) / root).where(root > 0, 0)
    return run._replace(x=concatenate([run.x, residual], -2))


def _is_uneven(factors: Factors, settings: Settings) -> bool:
    """Whether columns of very different lengths may have to share a scale."""
    if factors.scales is None or factors.lengths is None:  # as released, and stored
        return False
    return not settings.may_read or bool((factors.scales > factors.lengths).any())


def _report(r: Tensor, x: Tensor, runs: list[Run], settings: Settings) -> Solved:
    converged, steps, progress = map(torch.stack, list(zip(*runs, strict=True))[1:])
    tolerance = _tolerance(settings, r)
    if settings.check and settings.may_read and (unfinished := progress > tolerance).any():
        warnings.warn(
            f"LSQR reached a relative residual of {progress[unfinished].max():.1e} in "
            f"{steps[unfinished].max()} steps, not {tolerance:.1e}; raise max_steps or tolerance, "
            "or add a ridge",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Solved(r, x, converged.all(0), steps.sum(0))


def _tolerance(settings: Settings, like: Tensor) -> float:
    return 16 * torch.finfo(like.dtype).eps if settings.tolerance is None else settings.tolerance


def _iterate(
    times: Product, transposed_times: Product, target: Tensor, size: Tensor, settings: Settings
) -> Run:
    """The shortest minimiser of |times(x) - target|. A residual is measured against `size`."""
    tolerance = _tolerance(settings, target)
    u, residual = _normalized(target)
    v, alpha = _normalized(transposed_times(u))
    max_steps = settings.max_steps or max(200, 10 * min(u.shape[-2], v.shape[-2]))

    x, direction = torch.zeros_like(v), v
    rho_bar = matrix_norm = alpha
    progress = (residual / size).where(alpha != 0, 0)
    converged = progress <= tolerance
    steps = torch.zeros_like(converged, dtype=torch.int64)
    for _ in range(max_steps):
        if settings.may_read and (converged | rho_bar.isnan()).all():
            break
        # One step of Golub-Kahan bidiagonalization, then a rotation that keeps it triangular.
        u, beta = _normalized(times(v) - alpha * u)
        v, alpha = _normalized(transposed_times(u) - beta * v)
        rho = torch.hypot(rho_bar, beta)
        cosine, sine = rho_bar / rho, beta / rho
        x = torch.where(converged, x, x + (cosine * residual / rho) * direction)
        direction = v - (sine * alpha / rho) * direction
        residual, rho_bar = sine * residual, -cosine * alpha

        steps += ~converged
        matrix_norm = torch.maximum(matrix_norm, torch.hypot(alpha, beta))
        gradient = rho_bar.abs() / matrix_norm  # |S'r| / (|S| |r|)
        progress = progress.where(converged, torch.minimum(gradient, residual / size))
        converged = progress <= tolerance
    failed = rho_bar.isnan() & ~converged
    return Run(x.masked_fill(failed, torch.nan), converged, steps, progress.masked_fill(failed, 0))


def _normalized(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Unit columns and their lengths, safe from overflow. Zero columns stay zero."""
    lengths = column_lengths(columns)
    return columns / lengths.masked_fill(lengths == 0, 1), lengths
