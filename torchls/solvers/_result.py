"""The result that every least-squares function returns."""

from typing import NamedTuple

import torch
from torch import Tensor


class LstsqResult(NamedTuple):
    """A solution, and what the solver learned on the way to it.

    Attributes:
        solution: (*, p, k), or (*, p) if b is a vector.
        rank: (*), int64, the numerical rank; -1 from an iteration, which does not find it.
        converged: (*), bool; always True from a direct method.
        steps: (*), int64, the number of iterations; 0 from a direct method.
    """

    solution: Tensor
    rank: Tensor
    converged: Tensor
    steps: Tensor


def direct_result(solution: Tensor, rank: Tensor) -> LstsqResult:
    """The result of a method that does not iterate."""
    converged = torch.ones_like(rank, dtype=torch.bool)
    return LstsqResult(solution, rank, converged, torch.zeros_like(rank))


def iteration_result(solution: Tensor, converged: Tensor, steps: Tensor) -> LstsqResult:
    """The result of an iteration that reports on each column, in shape (*, 1, k)."""
    most_steps = torch.nn.functional.pad(steps, (0, 1)).amax((-2, -1))  # k may be 0
    unknown = torch.full_like(most_steps, -1)
    return LstsqResult(solution, unknown, converged.all(-1).squeeze(-1), most_steps)
