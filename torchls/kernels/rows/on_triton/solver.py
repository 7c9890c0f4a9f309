"""Launches the kernels, chunk by chunk."""

import dataclasses
import functools
from typing import Any

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.backends import TRITON_EXACT_RANKS
from torchls.kernels.rows import on_torch
from torchls.kernels.rows.on_triton import cg, exact
from torchls.kernels.rows.on_triton.segments import Segments
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns

_MOST_WORK_BYTES = 4 << 30


class Solver:
    def __init__(
        self, rows: SparseRows, device: torch.device, dtype: torch.dtype, work_bytes: int | None
    ) -> None:
        self.rows = rows.entries_on(device)
        self._segments = Segments(rows.offsets, device)
        self._room = min(work_bytes or _MOST_WORK_BYTES, _MOST_WORK_BYTES)
        self._on_torch = functools.cache(
            functools.partial(on_torch.Solver, self.rows, device, dtype, work_bytes)
        )

    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        fields = {name: _contiguous(field) for name, field in vars(problem).items()}
        return dataclasses.replace(problem, **fields)

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        factors = unknowns.factors
        count, rank = factors.shape
        too_large = rank > TRITON_EXACT_RANKS[factors.dtype] and not problem.cg_steps
        if too_large or problem.exact_length:
            solver = self._on_torch()
            solver.rows = self.rows
            return solver.solve(solver.arrange(problem), unknowns)

        method = cg if problem.cg_steps else exact
        rows = SparseRows(*map(_contiguous, self.rows))
        dense = Unknowns(*map(_contiguous, unknowns))
        outcome = Outcome(factors.new_empty(count), factors.new_empty(count, dtype=torch.bool))
        sizes = (numbers * factors.itemsize for numbers in method.work_numbers(rank))
        with torch.cuda.device_of(factors):  # Triton launches on the current device
            for chunk in self._segments.chunks(self._room, *sizes):
                own = (part.narrow(0, chunk.start, chunk.stop - chunk.start) for part in outcome)
                method.solve(rows, problem, dense.narrow(*chunk[:2]), chunk, Outcome(*own))
        for given, solved in zip(unknowns[:2], dense[:2], strict=True):
            if given is not None and solved is not None and solved is not given:
                given.copy_(solved)
        return outcome


def _contiguous(value: Any) -> Any:
    return value.contiguous() if isinstance(value, Tensor) else value
