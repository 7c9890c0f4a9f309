"""Sketch and precondition: a factored sketch of M makes conjugate gradients converge at once.

One run from zero would lose digits on an ill-conditioned M. Running again on the true defects
restores the backward stability of QR (Epperly, Meier and Nakatsukasa's SPIR).
"""

import dataclasses
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchls._core.tensors import column_lengths, dot, largest_entries, thin_product
from torchls.errors import ConvergenceWarning
from torchls.linalg import Sketch
from torchls.solvers._methods import auto, svd
from torchls.solvers._methods.scaling import choose_scales
from torchls.solvers._system import refinement
from torchls.solvers._system.interface import Factors, Settings, Solved
from torchls.solvers._system.refinement import from_coordinates, to_coordinates

# In one CountSketch two indispensable rows may cancel; in all of four they will not.
_SKETCHES = 4
# With 24 sketched rows for each column, a step divides the error by about sqrt(24).
_ROWS_PER_COLUMN = 6
_FEWEST_ROWS = 128
_ROW_STRIDE = 32
_PIECES = 256
_MOST_RUNS = 6
_BLIND_RUNS = 3  # when values may not be read, every step is taken
_STEPS_PER_RUN = 40
# A run that leaves more of the defect than this was working on rounding noise.
_STALLED = 0.1


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    """The factors of a sketch, which inherits the rank of M and any NaN or infinity in it."""
    scales = lengths = None
    if settings.transposed:
        scales, lengths = choose_scales(matrix.mT, ridge, None, matrix)
        if settings.may_read and _are_lost(scales, lengths).any():
            return svd.factorize(matrix, ridge, settings)
    size = max(_ROWS_PER_COLUMN * matrix.shape[-1], _FEWEST_ROWS)
    if matrix.shape[-2] > _SKETCHES * size:
        sketches = [Sketch(matrix, size, seed=seed) @ matrix for seed in range(_SKETCHES)]
        matrix = torch.linalg.qr(torch.cat(sketches, -2), mode="r").R / _SKETCHES**0.5
        settings = dataclasses.replace(settings, transposed=False)  # its rows are not the caller's
    direct = auto if settings.may_read else svd
    return direct.factorize(matrix, ridge, settings)._replace(
        left=None, scales=scales, lengths=lengths
    )


def _are_lost(scales: Tensor, lengths: Tensor) -> Tensor:
    """Whether a wide A needs columns so short that the sums of a sketch round them away."""
    return (scales * torch.finfo(scales.dtype).eps ** (1 / 3) > lengths).any(-2, keepdim=True)


def solve(
    matrix: Tensor,
    ridge: Tensor | None,
    factors: Factors,
    b: Tensor | None,
    c: Tensor | None,
    settings: Settings,
    start: Tensor | None = None,
) -> Solved:
    if factors.left is not None:
        return refinement.solve(matrix, ridge, factors, b, c, settings)

    def penalty(x: Tensor) -> Tensor | float:
        return 0.0 if ridge is None else ridge * x

    def gram_times(coordinates: Tensor) -> Tensor:
        x = from_coordinates(factors, coordinates)
        return to_coordinates(
            factors, thin_product(matrix.mT, thin_product(matrix, x)) + penalty(x)
        )

    side = c if b is None else b
    assert side is not None and factors.condition is not None
    r, x = (side.new_zeros(*side.shape[:-2], size, side.shape[-1]) for size in matrix.shape[-2:])
    # Rounding in b - Mx grows with M's columns times x. Some of the rows give a lower bound.
    scales = 0 if b is None else column_lengths(matrix[..., ::_ROW_STRIDE, :]).mT
    unit = largest_entries(r if b is None else b, -2)  # keeps M'b in range
    b, c = r if b is None else b / unit, x if c is None else c / unit
    eps = torch.finfo(matrix.dtype).eps
    tolerance = eps if settings.tolerance is None else settings.tolerance
    max_steps = settings.max_steps or _MOST_RUNS * _STEPS_PER_RUN
    # Rounding in the preconditioner limits what one run can achieve.
    reachable = (eps * factors.condition).clamp(min=tolerance).clamp(max=_STALLED**2)

    steps = torch.zeros_like(column_lengths(b), dtype=torch.int64)
    converged = finished_run = torch.zeros_like(steps, dtype=torch.bool)
    last_size, missed = column_lengths(r), b
    if start is not None and not settings.transposed:  # a guess at r alone would save no step
        is_worse = column_lengths(b - thin_product(matrix, start / unit)) > column_lengths(b)
        x = (start / unit).masked_fill(is_worse, 0)
        missed = b - thin_product(matrix, x)
    runs = _MOST_RUNS if settings.may_read else _BLIND_RUNS
    for run in range(runs + 1):
        defect = to_coordinates(factors, _inner_products(matrix, r + missed) - penalty(x) - c)
        size = column_lengths(defect)
        goal = tolerance * (column_lengths(b) + column_lengths(r)) + eps * column_lengths(
            scales * x
        )
        converged = converged | (size <= goal) | (finished_run & (size > _STALLED * last_size))
        if run == runs or (settings.may_read and (converged | (steps == max_steps)).all()):
            break
        allowed = (max_steps - steps).masked_fill(converged, 0)
        goal = torch.maximum(goal, reachable * size)
        change, taken, finished_run = _run(gram_times, defect, goal, allowed, settings)
        change = from_coordinates(factors, change)
        r, x = r + (missed - thin_product(matrix, change)), x + change
        steps, last_size, missed = steps + taken, size, b - r - thin_product(matrix, x)

    if settings.check and settings.may_read and not (converged | size.isnan()).all():
        warnings.warn(
            f"method='sketch' left a preconditioned gradient of {size.max():.1e} after "
            f"{steps.max()} steps; raise max_steps or tolerance, or use method='auto'",
            ConvergenceWarning,
            stacklevel=2,
        )
    if factors.scales is not None and factors.lengths is not None:
        converged = converged & ~_are_lost(factors.scales, factors.lengths)
    return Solved(r * unit, x * unit, converged, steps)


def _run(
    times: Callable[[Tensor], Tensor],
    target: Tensor,
    goal: Tensor,
    allowed: Tensor,
    settings: Settings,
) -> tuple[Tensor, Tensor, Tensor]:
    """Conjugate gradients on each column: the solution, its steps, and whether it met `goal`."""
    scale = largest_entries(target, -2)
    residual = direction = target / scale
    solution, steps = torch.zeros_like(target), torch.zeros_like(allowed)
    square, goal = dot(residual, residual), (goal / scale).square()
    for _ in range(min(settings.max_steps or _STEPS_PER_RUN, _STEPS_PER_RUN)):
        active = (square > goal) & (steps < allowed)
        if settings.may_read and not active.any():
            break
        image = times(direction)
        length = (square / dot(direction, image)).where(active, 0)
        solution, residual = solution + length * direction, residual - length * image
        square, last_square = dot(residual, residual), square
        direction = residual + (square / last_square).where(active, 0) * direction
        steps = steps + active
    return solution * scale, steps, square <= goal


def _inner_products(matrix: Tensor, columns: Tensor) -> Tensor:
    """M' columns, summed in pieces: the rounding of one long sum would limit the final accuracy."""
    length = max(matrix.shape[-2] // _PIECES, _PIECES)
    pieces = zip(matrix.split(length, -2), columns.split(length, -2), strict=True)
    return torch.stack([part.mT @ rows for rows, part in pieces]).sum(0).mT
