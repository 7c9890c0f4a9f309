"""The search for the coefficients that lie on a bound, on any device.

It is Lawson and Hanson's, with Stark and Parker's upper bounds. Each step is a call of `lstsq`'s
own solver, which also judges the rank. On the CPU a native search goes first, and leaves to this
one only the members that it is not sure of.
"""

import math
from typing import NamedTuple

import torch
from numpy import broadcast_shapes
from torch import Tensor

from torchls._core.autodiff import on_plain_tensor
from torchls._core.tensors import (
    column_lengths,
    column_scales,
    concatenate,
    take_columns,
)
from torchls.kernels import active_set as native
from torchls.linalg.internal import reduced_qr
from torchls.solvers._inputs import unmistakable
from torchls.solvers._lstsq import factorize

_GUESSES = 8
# The members that are searched at once, each with a copy of its matrix, hold about so many numbers.
_GROUP_ENTRIES = 2**24


class FreeColumns:
    """Each member's least-squares problem on the columns that `is_free` (*, p, 1) marks."""

    def __init__(
        self, A: Tensor, is_free: Tensor, ridge: Tensor, weights: Tensor | None = None
    ) -> None:
        self._is_free = is_free
        width = on_plain_tensor(_most_set, is_free.squeeze(-1))
        self._order = (~is_free).byte().argsort(dim=-2, stable=True)[..., :width, :]
        used = is_free.gather(-2, self._order).mT
        matrix = take_columns(A.expand(*used.shape[:-2], -1, -1), self._order.squeeze(-1)) * used
        # A row of its own keeps each unused place from lowering the rank, which would cost an SVD.
        self._extra = width if width <= A.shape[-2] else 0
        if self._extra:
            matrix = concatenate([matrix, torch.diag_embed(~used.squeeze(-2)).to(A.dtype)], -2)
        if weights is not None:
            weights = torch.nn.functional.pad(weights.squeeze(-1), (0, self._extra), value=1.0)
        self._matrix = matrix
        self._factored = factorize(matrix, ridge=ridge[..., 0, 0], weights=weights, check=False)

    def solve(self, b: Tensor) -> Tensor:
        """(*, p, 1), with zeros for the other columns."""
        b = unmistakable(torch.nn.functional.pad(b, (0, 0, 0, self._extra)), self._matrix)
        found = self._factored.solve(b).solution
        spread = found.new_zeros(self._is_free.shape).scatter(-2, self._order, found)
        return spread.where(self._is_free, 0)


def _most_set(flags: Tensor) -> int:
    return flags.shape[-1] if flags.is_meta or not flags.numel() else int(flags.sum(-1).max())


class _Problems(NamedTuple):
    """m of them: A (m, n, p), b (m, n, 1), ridge (m, 1, 1) and bounds (m, p, 1)."""

    A: Tensor
    b: Tensor
    ridge: Tensor
    lower: Tensor
    upper: Tensor

    def best_on(self, is_free: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x with its free entries at their best; each column's cosine with its residual; and the
        residual's length."""
        held = x.masked_fill(is_free, 0)
        free = FreeColumns(self.A, is_free, self.ridge)
        best = held + free.solve(self.b - self.A @ held)
        # Rounding leaves a part along the free columns, which could hide a small pull.
        r = self.b - self.A @ best
        r = r - self.A @ free.solve(r) * (self.ridge == 0)
        root = self.ridge.sqrt()
        length = torch.hypot(column_lengths(r), root * column_lengths(best))
        unit = length.masked_fill(length == 0, 1)
        pull = self.A.mT @ (r / unit) - root * (root * best / unit)
        return best, pull / torch.hypot(column_scales(self.A).mT, root), length

    def inward(self, pull: Tensor, x: Tensor) -> Tensor:
        """The size of a pull that leads away from a bound, and otherwise 0."""
        return pull.abs() * torch.where(pull > 0, x < self.upper, x > self.lower)

    def is_inside(self, x: Tensor) -> Tensor:
        return (x > self.lower) & (x < self.upper)


def minimise(
    A: Tensor, b: Tensor, ridge: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For b (*, n, 1) and bounds (*, p, 1): x, whether the search ended, and its steps."""
    batch = broadcast_shapes(*(part.shape[:-2] for part in (A, b, ridge, lower, upper)))
    count, known = math.prod(batch), math.prod(A.shape[:-2])
    # The noise in the cosine of a column with a residual.
    noise = 4 * torch.finfo(A.dtype).eps + A.shape[-2] * torch.finfo(torch.float64).eps
    if count > known and A.shape[-2] > 2 * A.shape[-1] > 0:
        A, b = _compressed(A, b)
    matrices = A.reshape(known, *A.shape[-2:])
    matrix_of = torch.arange(known, device=A.device).view(A.shape[:-2]).expand(batch).reshape(count)
    b, ridge, lower, upper = parts = [
        part.expand(*batch, -1, -1).reshape(count, *part.shape[-2:])
        for part in (b, ridge, lower, upper)
    ]
    x = torch.zeros_like(lower).clamp(lower, upper)
    converged = torch.ones_like(matrix_of, dtype=torch.bool)
    steps = torch.zeros_like(matrix_of)
    if A.numel() and not A.is_meta:
        has_guess = native.suits(A)
        if has_guess:
            vectors = b[..., 0], ridge[:, 0, 0], lower[..., 0], upper[..., 0]
            x[..., 0], converged, steps = native.search(matrices, matrix_of, *vectors)
        unsure = (~converged if has_guess else converged).nonzero().squeeze(-1)
        for group in unsure.split(_GROUP_ENTRIES // matrices[0].numel() + 1) if len(unsure) else ():
            problems = _Problems(matrices[matrix_of[group]], *(part[group] for part in parts))
            start = x[group] if has_guess else _guess(problems, x[group], noise)
            x[group], converged[group], taken = _search(problems, start, noise)
            steps[group] += taken
    return x.view(*batch, *x.shape[-2:]), converged.view(*batch, 1, 1), steps.view(*batch, 1, 1)


def _compressed(A: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """R and Q'b, so that the members that share a tall A need not each go through its rows."""
    wide = A.dtype if A.device.type == "mps" else torch.float64
    Q, R = reduced_qr(A.to(wide))
    projected = torch.einsum("...np,...nk->...pk", Q, b.to(wide))  # `@` would expand Q
    return R.to(A.dtype), projected.to(A.dtype)


def _guess(problems: _Problems, x: Tensor, noise: float) -> Tensor:
    """Exchange all wrong coefficients at once. That often ends within a few rounds, or never."""
    is_free = problems.lower < problems.upper
    for _ in range(_GUESSES if x.shape[-2] <= problems.A.shape[-2] else 0):
        best, pull, _ = problems.best_on(is_free, x)
        x, was_free = best.clamp(problems.lower, problems.upper), is_free
        is_free = problems.is_inside(x) | (~was_free & (problems.inward(pull, x) > noise))
        if torch.equal(is_free, was_free):
            break
    return x


def _search(problems: _Problems, x: Tensor, noise: float) -> tuple[Tensor, Tensor, Tensor]:
    """From x within the bounds. Members leave the batch as they finish."""
    solution, members = x.clone(), torch.arange(len(x), device=x.device)
    converged, steps = torch.zeros_like(members, dtype=torch.bool), torch.zeros_like(members)
    is_free, tried = problems.is_inside(x), torch.zeros_like(x, dtype=torch.bool)
    least = torch.full_like(problems.ridge, math.inf)
    for _ in range(10 * x.shape[-2] + 20):
        best, pull, length = problems.best_on(is_free, x)
        # Go towards `best` until the first bound, and hold the coefficient that meets it.
        within = best.clamp(problems.lower, problems.upper)
        is_beyond = (best < problems.lower) | (best > problems.upper)
        shares = ((within - x) / (best - x)).where(is_beyond, 1)
        share, is_blocked = shares.amin(-2, keepdim=True), is_beyond.any(-2, keepdim=True)
        is_stopped = is_beyond & (shares == share)
        moved = (x + share * (best - x)).clamp(problems.lower, problems.upper)
        x, is_free = within.where(is_stopped | ~is_blocked, moved), is_free & ~is_stopped

        # If nothing is in the way, release the coefficient that is pulled most. Each gets one try
        # for every real gain, so rounding cannot make the search go round in circles.
        rounding = column_lengths(problems.b) + column_lengths(problems.A) @ x.abs()
        rounding = 2 * torch.finfo(x.dtype).eps * rounding
        has_gained = ~is_blocked & (length < least - rounding)
        least, tried = length.where(has_gained, least), tried & ~has_gained
        is_barred = is_free | tried | is_blocked | (length <= rounding)
        most, place = problems.inward(pull, x).masked_fill(is_barred, 0).max(-2, keepdim=True)
        released = torch.zeros_like(is_free).scatter(-2, place, most > noise)
        is_free, tried = is_free | released, tried | released

        goes_on = (is_blocked | (most > noise)).view(-1)
        solution[members] = x.masked_fill(pull.isnan().any(-2, keepdim=True), math.nan)
        converged[members] = ~goes_on
        steps[members] += goes_on
        if not len(going := goes_on.nonzero().squeeze(-1)):
            break
        problems = _Problems(*(part[going] for part in problems))
        x, is_free, tried, least, members = (
            part[going] for part in (x, is_free, tried, least, members)
        )
    return solution, converged, steps
