"""Solves all rows of one side: each process its shard, at once or block by block."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
from torch import Tensor

from torchls.completion._run import Place
from torchls.completion._sides import Side
from torchls.completion._streaming import RowSource, read_ahead
from torchls.data import Ratings
from torchls.data._spans import block_spans, shard_bounds
from torchls.kernels._problem import RowProblem, SparseRows, Unknowns
from torchls.kernels._rows import RowSolver, finish, solver_class

# The block in use, the one being read, the one not yet released, and converted values.
_BLOCKS_IN_BUDGET = 4


class HalfStep:
    def __init__(
        self,
        ratings: Ratings,
        side: Side,
        place: Place,
        targets: Callable[[Tensor], Tensor] = lambda values: values,
    ) -> None:
        self._processes = place.processes
        self._solver_class = solver_class(place.backend)
        work_bytes = place.work_bytes()

        def lay_out(rows: SparseRows) -> RowSolver:
            rows = rows._replace(values=targets(rows.values))
            return solver_class(place.backend)(rows, place.device, place.dtype, work_bytes)

        source = RowSource(ratings, side)
        self._bounds = shard_bounds(source.offsets, place.processes.count)
        start, stop = self._bounds[place.processes.number :][:2]
        shard_bytes = int(source.offsets[stop] - source.offsets[start]) * source.entry_bytes
        self._solvers: Callable[[], Iterable[RowSolver]]
        if place.memory_budget is None or 2 * shard_bytes <= place.memory_budget:  # two sides
            self._spans = [(start, stop)]
            self._solvers = [lay_out(source.rows(start, stop))].copy
        else:
            entries = place.memory_budget // (_BLOCKS_IN_BUDGET * source.entry_bytes)
            self._spans = block_spans(source.offsets, start, stop, entries)
            loader = source.loader(self._spans, place.device)
            self._solvers = functools.partial(read_ahead, loader, lay_out, place.device)

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> float:
        """Overwrite the unknowns in every process, and return the sum of squared errors."""
        arranged = self._solver_class.arrange(problem)
        squared_error = 0.0
        for solver, span in zip(self._solvers(), self._spans, strict=True):
            part = unknowns.narrow(*span)
            errors = finish(solver.rows, problem, part, solver.solve(arranged, part))
            # Unlike torch's, NumPy's sum does not depend on the number of threads.
            squared_error += float(errors.cpu().numpy().sum(dtype=np.float64))
        for table in (unknowns.factors, unknowns.biases):
            if table is not None:
                self._processes.exchange(table, self._bounds)
        return sum(self._processes.gather(squared_error))
