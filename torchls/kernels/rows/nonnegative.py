"""Minimizes x'Ax - 2b'x over x >= 0 by block principal pivoting (Kim and Park, 2011).

Guess which unknowns are free, hold the others at 0, and solve. A free unknown that comes out
negative is wrong, and so is a held one whose gradient is negative. Swap all wrong ones. Where that
has stopped making them fewer, swap only the last, which is slower but cannot go round in circles.
"""

import torch
from torch import Tensor

from torchls.kernels.rows.system import cholesky, combine

_CHANCES = 4


def solve_nonnegative(
    matrix: Tensor, floors: Tensor, right_side: Tensor, free: Tensor
) -> tuple[Tensor, Tensor]:
    """The solutions from the guess `free`, and which failed. Each round waits for the device."""
    count, size = right_side.shape
    solutions, free = torch.zeros_like(right_side), free.clone()
    failed = torch.ones_like(free[:, 0])
    open_rows, places = (torch.arange(each, device=matrix.device) for each in (count, size))
    fewest, chances = torch.full_like(open_rows, size + 1), torch.zeros_like(open_rows)
    # Or rounding could swap an unknown that is 0 either way for ever.
    tolerance = 16 * torch.finfo(matrix.dtype).eps * right_side.abs().amax(1, keepdim=True)
    for _ in range(50 + 10 * size):
        masked = matrix * (free.unsqueeze(1) & free.unsqueeze(2))
        masked.diagonal(dim1=1, dim2=2).add_(~free)
        x, singular = cholesky(masked, floors * free, right_side * free)
        wrong = torch.where(free, x < 0, combine(x, matrix) - right_side < -tolerance)
        wrongs = wrong.sum(1)
        solutions[open_rows], failed[open_rows] = x, singular | (wrongs > 0)
        chances = torch.where(wrongs < fewest, _CHANCES, chances - 1)
        last = (wrong * places).amax(1, keepdim=True)
        free ^= wrong & ((chances > 0).unsqueeze(1) | (places == last))
        kept = ((wrongs > 0) & ~singular).nonzero().flatten()
        if len(kept) == 0:
            break
        state = (
            open_rows,
            matrix,
            floors,
            right_side,
            tolerance,
            free,
            chances,
            fewest.minimum(wrongs),
        )
        open_rows, matrix, floors, right_side, tolerance, free, chances, fewest = (
            part[kept] for part in state
        )
    return solutions, failed
