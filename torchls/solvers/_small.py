"""The shortest path: one call of the native kernel checks, factors, solves and refines."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchls.kernels import small_solves
from torchls.solvers._compiling import is_reverse_only
from torchls.solvers._system.conditioning import stored_cutoff
from torchls.solvers._system.refinement import is_cheap_to_polish

_LARGEST_RIDGE = torch.finfo(torch.float32).max


def solve_at_once(A: Tensor, b: Tensor, ridge: float, precise: bool) -> tuple[Tensor, ...] | None:
    """`lstsq` for a small problem of full rank, if nothing is converted, broadcast or tracked.

    Anything else gives None, bad input too: `Factorization` solves it, or says what is wrong.
    """
    if not (isinstance(A, Tensor) and isinstance(b, Tensor) and A.dtype == b.dtype):
        return None
    shape, of_b = tuple(A.shape), tuple(b.shape)
    if len(shape) < 2 or shape[:-1] not in (of_b, of_b[:-1]) or not is_reverse_only():
        return None
    if (A.requires_grad or b.requires_grad) and torch.is_grad_enabled():
        return None
    sides = of_b[-1] if len(of_b) == len(shape) else 1
    is_good_ridge = type(ridge) in (float, int) and 0 <= ridge < _LARGEST_RIDGE
    if not (sides and is_good_ridge and small_solves.suits(A, b, sides=sides)):
        return None
    precise = bool(precise) or is_cheap_to_polish(A, sides)
    solution = small_solves.least_squares(A, b, ridge, _cutoff(A.dtype, *shape[-2:]), precise)
    if solution is None:
        return None
    batch = shape[:-2]
    rank, converged = np.empty(batch, np.int64), np.empty(batch, bool)
    rank.fill(min(shape[-2:]))
    converged.fill(True)
    return tuple(map(torch.from_numpy, (solution, rank, converged, np.zeros(batch, np.int64))))


@functools.lru_cache
def _cutoff(dtype: torch.dtype, rows: int, columns: int) -> float:
    """Remembered, since working it out would take a tenth of the call."""
    return stored_cutoff(torch.empty(rows, columns, dtype=dtype, device="meta"))
