"""Solves all rows of one side: each process its shard, at once or block by block."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, block_spans, shard_bounds
from torchls.completion.training.resources import Resources
from torchls.completion.training.streaming import RowSource, read_ahead
from torchls.data import Ratings
from torchls.kernels.rows import RowProblem, RowSolver, Unknowns, finish, solver_class

# The block in use, the one being read, the one not yet released, and converted values.
_BLOCKS_IN_BUDGET = 4


class HalfStep:
    def __init__(
        self,
        ratings: Ratings,
        side: Side,
        resources: Resources,
        targets: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> None:
        self._processes = resources.processes
        self._solver_class = solver_class(resources.backend)
        work_bytes = resources.work_bytes()

        def lay_out(rows: SparseRows) -> RowSolver:
            rows = rows._replace(values=targets(rows.values))
            return self._solver_class(rows, resources.device, resources.dtype, work_bytes)

        source = RowSource(ratings, side)
        self._offsets = source.offsets
        self._bounds = shard_bounds(source.offsets, resources.processes.count)
        start, stop = self._bounds[resources.processes.number :][:2]
        shard_bytes = int(source.offsets[stop] - source.offsets[start]) * source.entry_bytes
        self._solvers: Callable[[], Iterable[RowSolver]]
        if (budget := resources.memory_budget) is None or 2 * shard_bytes <= budget:  # two sides
            self._spans = [(start, stop)]
            self._solvers = [lay_out(source.rows(start, stop))].copy
        else:
            entries = budget // (_BLOCKS_IN_BUDGET * source.entry_bytes)
            self._spans = block_spans(source.offsets, start, stop, entries)
            loader = source.loader(self._spans, resources.device)
            self._solvers = functools.partial(read_ahead, loader, lay_out, resources.device)

    def solve(
        self,
        problem: RowProblem,
        unknowns: Unknowns,
        values: Tensor | None = None,
        row_errors: Tensor | None = None,
    ) -> float:
        """Overwrite the unknowns in every process, and return the sum of squared errors.

        `values`, in the order of this side's rows, replace the ratings' own; always give them,
        or never. `row_errors` is overwritten too.
        """
        errors = self._solve_shard(problem, unknowns, values)
        if row_errors is not None:
            row_errors.narrow(0, self._bounds[self._processes.number], len(errors)).copy_(errors)
        for table in (unknowns.factors, unknowns.biases, row_errors):
            if table is not None:
                self._processes.exchange(table, self._bounds)
        # Unlike torch's, NumPy's sum does not depend on the number of threads.
        return sum(self._processes.gather(float(errors.cpu().numpy().sum(dtype=np.float64))))

    def _solvers_with(self, values: Tensor | None) -> Iterator[RowSolver]:
        for solver, (start, stop) in zip(self._solvers(), self._spans, strict=True):
            if values is not None:
                own = values[int(self._offsets[start]) : int(self._offsets[stop])]
                solver.rows = solver.rows._replace(values=own.to(solver.rows.values))
            yield solver

    def _solve_shard(
        self, problem: RowProblem, unknowns: Unknowns, values: Tensor | None
    ) -> Tensor:
        """Each row's squared error. No outcome is read until all blocks are queued."""
        arranged = self._solver_class.arrange(problem)
        parts = [unknowns.narrow(*span) for span in self._spans]
        outcomes = [
            solver.solve(arranged, part)
            for solver, part in zip(self._solvers_with(values), parts, strict=True)
        ]
        errors, unsolved = (torch.cat(pieces) for pieces in zip(*outcomes, strict=True))
        if problem.penalized:
            errors = errors.masked_fill_(unsolved, torch.nan).cpu()  # one wait tells both
            if not errors.isnan().any():
                return errors
        blocks = zip(self._solvers_with(values), parts, outcomes, strict=True)
        return torch.cat(
            [finish(solver.rows, problem, part, outcome) for solver, part, outcome in blocks]
        )
