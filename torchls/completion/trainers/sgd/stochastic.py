"""The epochs of stochastic gradient descent, in one process or several.

Each process has its own users, and a copy of all items. Several times an epoch, the processes
merge what they have done to the items.
"""

import math
from collections.abc import Iterable

from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import row_offsets, shard_bounds
from torchls._core.tensors import all_finite
from torchls.completion.models.factorization import MatrixFactorization, table_of
from torchls.completion.trainers.sgd.batches import BatchFeed
from torchls.completion.trainers.sgd.schedule import Schedule
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.data import Ratings
from torchls.errors import DivergenceError
from torchls.kernels.sgd import StepProblem, Table

_MERGES = 16  # in an epoch
_HOPELESS = 10  # times the largest value: an RMSE that only divergence explains


class StochasticRun(Run):
    _model: MatrixFactorization

    def __init__(
        self,
        train: Ratings,
        model: MatrixFactorization,
        resources: Resources,
        schedule: Schedule,
        seed: int,
        batch_size: int | None,
    ) -> None:
        self._model, self._processes, self._schedule = model, resources.processes, schedule
        self._shift, self._scale = float(model.mean), float(model.scale)
        offsets = row_offsets(train.table.counts("user"))
        self._bounds = shard_bounds(offsets, resources.processes.count)
        start, stop = self._bounds[resources.processes.number :][:2]
        self._own_count = int(offsets[stop] - offsets[start])
        if resources.backend == "native":
            from torchls.completion.trainers.sgd.grid import (
                GridFeed,  # needs the extension to be built
            )

            pieces = _MERGES if resources.processes.count > 1 else 1
            self._steps = GridFeed(train, (start, stop), model.rank, resources, seed, pieces).steps
        else:
            self._steps = BatchFeed(train, resources, seed, batch_size).steps

    def epoch(self, number: int) -> float:
        problem = StepProblem(
            users=self._table("user", number),
            items=self._table("item", number),
            shift=self._shift,
            scale=1 / self._scale,
            weight_scale=1 / self._schedule.typical_weight,
            stiffness=1 / self._schedule.longest_step,
            bias_stiffness=1 / self._schedule.learning_rate,
        )
        steps = self._steps(problem, number)
        if self._processes.count > 1:
            steps = self._merging(steps, problem.items)
        squared_error = float(sum(error for _, error in steps))
        for table in _learned(problem.users):
            self._processes.exchange(table, self._bounds)
        rmse = math.sqrt(sum(self._processes.gather(squared_error)) / self._schedule.rated)
        # An error is measured before its step, so the last steps can overflow unnoticed by it.
        tables = self.state().values()
        if not (rmse <= _HOPELESS * self._schedule.peak and all(map(all_finite, tables))):
            raise DivergenceError(
                f"SGD diverged in epoch {number}: the learning rate is too high; lower "
                f"learning_rate from {self._schedule.learning_rate:g}, say to a third of it"
            )
        return rmse * self._scale

    def _table(self, side: Side, epoch: int) -> Table:
        own = table_of(self._model, side)
        return Table(own.factors, own.biases, self._schedule.rates(side, epoch))

    def _merging(
        self, steps: Iterable[tuple[int, Tensor | float]], items: Table
    ) -> Iterable[tuple[int, Tensor | float]]:
        """Pass the steps on, with exactly `_MERGES` merges among them, even if there are none."""
        tables = _learned(items)
        agreed = [table.clone() for table in tables]
        weights = self._schedule.merge_weights(items.rates, self._processes.count, _MERGES)

        def merge() -> None:
            for table, before, weight in zip(tables, agreed, weights, strict=False):
                self._processes.add_up(table.sub_(before))
                table.copy_(before.addcmul_(table, weight))

        done = merges = 0
        for count, error in steps:
            yield count, error
            done += count
            while merges < done * _MERGES // max(self._own_count, 1):
                merge()
                merges += 1
        for _ in range(merges, _MERGES):
            merge()


def _learned(table: Table) -> list[Tensor]:
    return [table.factors] if table.biases is None else [table.factors, table.biases]
