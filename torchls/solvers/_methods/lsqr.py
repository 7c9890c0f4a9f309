"""LSQR (Paige and Saunders): needs only products with the matrix, and starts from zero.

If the `Factors` hold a triangle or a right factor, these serve as a preconditioner.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchls._core.tensors import column_lengths, concatenate
from torchls.errors import ConvergenceWarning
from torchls.solvers._operator import Matrix
from torchls.solvers._system.interface import Factors, Settings, Solved
from torchls.solvers._system.refinement import from_coordinates, to_coordinates

Product = Callable[[Tensor], Tensor]


def factorize(matrix: Matrix, ridge: Tensor | None, settings: Settings) -> Factors:
    if not isinstance(matrix, Tensor):
        return Factors(rank=torch.full((1, 1), -1))
    members = matrix[..., :1, :1] if ridge is None else matrix[..., :1, :1] + ridge
    return Factors(rank=torch.full_like(members, -1, dtype=torch.int64))


def solve(
    matrix: Matrix,
    ridge: Tensor | None,
    factors: Factors,
    b: Tensor | None,
    c: Tensor | None,
    settings: Settings,
) -> Solved:
    """With S = [M; sqrt(ridge) I], x is pinv(S) ([b; 0] - pinv(S') c): one run, or two with c."""
    rows, columns = matrix.shape[-2:]
    root = None if ridge is None else ridge.sqrt()

    def times(coordinates: Tensor) -> Tensor:
        x = from_coordinates(factors, coordinates)
        return matrix @ x if root is None else concatenate([matrix @ x, root * x], -2)

    def transposed_times(y: Tensor) -> Tensor:
        product = matrix.mT @ y[..., :rows, :]
        return to_coordinates(
            factors, product if root is None else product + root * y[..., rows:, :]
        )

    reports = []
    target = b if b is None or root is None else torch.nn.functional.pad(b, (0, 0, 0, columns))
    if c is not None:
        shortest, *report = _iterate(transposed_times, times, to_coordinates(factors, c), settings)
        if b is None and settings.answer_only and settings.transposed:
            return Solved(shortest[..., :rows, :], shortest[..., :0, :], *report)
        target = -shortest if target is None else target - shortest
        reports.append(report)
    assert target is not None
    coordinates, *report = _iterate(times, transposed_times, target, settings)
    converged, steps = (torch.stack(parts) for parts in zip(*reports, report, strict=True))

    x = from_coordinates(factors, coordinates)
    r = shortest[..., :rows, :] if b is None else b - matrix @ x
    return Solved(r, x, converged.all(0), steps.sum(0))


def _iterate(
    times: Product, transposed_times: Product, target: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """The shortest minimiser of |times(x) - target|; for each column, if it converged, and when."""
    tolerance = settings.tolerance
    if tolerance is None:
        tolerance = 16 * torch.finfo(target.dtype).eps
    u, target_norm = _normalized(target)
    v, alpha = _normalized(transposed_times(u))
    max_steps = settings.max_steps or max(200, 10 * min(u.shape[-2], v.shape[-2]))

    x, direction = torch.zeros_like(v), v
    residual, rho_bar, matrix_norm = target_norm, alpha, alpha
    converged = alpha == 0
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
        converged = converged | (gradient <= tolerance) | (residual <= tolerance * target_norm)

    if settings.check and settings.may_read and not (converged | rho_bar.isnan()).all():
        worst = torch.minimum(gradient, residual / target_norm)[~converged].max()
        warnings.warn(
            f"LSQR reached a relative residual of {worst:.1e} in {max_steps} steps, not "
            f"{tolerance:.1e}; raise max_steps or tolerance, scale A's columns, or add a ridge",
            ConvergenceWarning,
            stacklevel=2,
        )
    return x.masked_fill(rho_bar.isnan() & ~converged, torch.nan), converged, steps


def _normalized(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Unit columns and their lengths, safe from overflow. Zero columns stay zero."""
    lengths = column_lengths(columns)
    return columns / lengths.masked_fill(lengths == 0, 1), lengths
