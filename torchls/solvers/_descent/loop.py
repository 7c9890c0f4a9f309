"""Running a descent rule: which iterate to return, and when to stop."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from torchls._core.tensor_checks import refuse
from torchls._core.tensors import dot
from torchls.errors import ConvergenceWarning, DivergenceError
from torchls.solvers._descent.rules import Quadratic, Tuning, length, reciprocal

ITERATES = ("last", "best", "average", "weighted")


def summarized(
    iterates: Iterator[Tensor], f: Quadratic, start: Tensor, kind: str
) -> Iterator[Tensor]:
    """After each step, the point that a run ending there would return."""
    summary = start
    for step, x in enumerate(iterates, start=1):
        if kind == "last":
            summary = x
        elif kind == "best":
            # f(x) - f(summary), in a form that does not cancel near the minimum.
            change = dot(f.gradient((x + summary) / 2), x - summary)
            summary = torch.where(change > 0, summary, x)
        else:
            summary = summary.lerp(x, 1 / step if kind == "average" else 2 / (step + 1))
        yield summary


def run(
    points: Iterator[Tensor],
    f: Quadratic,
    start: Tensor,
    lengths: Tensor,
    tuning: Tuning,
    every: int,
) -> tuple[Tensor, ...]:
    """The solution; for each column, if it converged and when, as seen `every` so many steps.

    The gradient is divided by the `lengths` of the columns, or it would tell only of long ones.
    """
    at_zero = length(f.gradient(f.origin()) / lengths)

    def progress_at(x: Tensor) -> Tensor:
        gradient = f.gradient(x) + multiplier(f, x, f.radius) * x
        return length(gradient / lengths) * reciprocal(at_zero)

    solution = start.masked_fill(at_zero == 0, 0)
    progress = progress_at(solution)
    converged = progress <= tuning.tolerance
    steps = torch.zeros_like(converged, dtype=torch.int64)
    may_read = tuning.check and not solution.is_meta
    for step in range(1, tuning.max_steps + 1):
        if may_read and (converged | ~progress.isfinite()).all():
            break
        x = next(points)
        if step % every and step < tuning.max_steps:
            continue
        solution = torch.where(converged, solution, x)
        steps.masked_fill_(~converged, step)
        progress = progress_at(solution)
        converged = converged | (progress <= tuning.tolerance)

    if may_read:
        diverged = ~progress.isfinite().flatten(-2).all(-1)
        refuse(
            diverged, DivergenceError, "the descent diverged", "lower step_size, or leave it out"
        )
        if not converged.all():
            warnings.warn(
                f"the gradient fell to {progress.max():.1e} of that at zero in "
                f"{tuning.max_steps} steps, not {tuning.tolerance:.1e}; raise max_steps or "
                "tolerance, or use lstsq",
                ConvergenceWarning,
                stacklevel=2,
            )
    return solution, converged, steps


def multiplier(f: Quadratic, x: Tensor, radius: Tensor | float | None) -> Tensor:
    """The extra ridge that the bound |x| <= radius amounts to: 0 unless x presses against it."""
    if radius is None:
        return x.new_zeros(())
    on_boundary = length(x) >= radius * (1 - 8 * torch.finfo(x.dtype).eps)
    return (-dot(f.gradient(x), x) / radius**2).clamp_min(0) * on_boundary
