"""Random problems of each kind that the Triton kernels take."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchls._core.memory import free_bytes
from torchls._core.random import generator_for, integers, normals, uniforms
from torchls._core.sparse_rows import SparseRows, row_offsets
from torchls.kernels.rows import RowProblem, Unknowns, solver_class
from torchls.kernels.sgd import StepProblem, Table, stepper_class

# A method's first sample is its usual problem, and the others have all that can be added to it.
SAMPLES = {
    "exact": ("exact", "weighted draw", "implicit exact", "weighted nonnegative"),
    "cg": ("cg", "weighted cg", "implicit cg", "weighted diagonal cg"),
    "sgd": ("sgd", "weighted sgd"),
}

_MEAN_LENGTH, _LENGTH_SPREAD = 200, 1.2  # the spread is that of the logarithm
_RATINGS_PER_COLUMN = 100
_BATCH = 2**17


class Sample:
    """The same random numbers on every backend."""

    def __init__(
        self, name: str, rank: int, dtype: torch.dtype, device: torch.device, ratings: int
    ) -> None:
        self._words, self._rank, self._ratings = name.split(), rank, ratings
        self._dtype, self._device = dtype, device

    def set_up(self, backend: str) -> Callable[[], list[Tensor]]:
        """A function that solves or steps once more, and returns what it has written."""
        self._random = generator_for(0, "self-check")
        return self._steps(backend) if "sgd" in self._words else self._row_solves(backend)

    def _row_solves(self, backend: str) -> Callable[[], list[Tensor]]:
        words, rank = self._words, self._rank
        shares = (
            normals((self._ratings // _MEAN_LENGTH + 2,), self._random) * _LENGTH_SPREAD
        ).exp()
        shares[0], shares[1] = 0, shares.max() * 8  # an empty row, and one that is split
        offsets = row_offsets((shares * (self._ratings / shares.sum())).long())
        count, entries = len(shares), int(offsets[-1])
        columns = self._ratings // _RATINGS_PER_COLUMN + rank
        indices = integers(columns, (entries,), self._random)
        rows = SparseRows(offsets, indices, self._normal(entries), self._weights(entries))

        fixed = self._normal(columns, rank) / rank**0.5
        settings: dict[str, Any] = {"fixed_biases": self._normal(columns), "bias_penalty": 1.0}
        if "implicit" in words:
            settings = {"shared_gram": fixed.T @ fixed}
        if "diagonal" in words:
            settings = {"shared_gram": fixed.square().sum(0)}
        problem = RowProblem(
            fixed=fixed,
            column_weights=self._weights(columns),
            penalty=1.0,
            penalty_per_entry=0.02,
            cg_steps=3 * ("cg" in words),
            nonnegative="nonnegative" in words,
        )
        unknowns = Unknowns(
            self._normal(count, rank),
            self._normal(count) if "fixed_biases" in settings else None,
            self._normal(count, 1 + rank) if "weighted" in words else None,
            self._normal(count, 1 + rank) if "draw" in words else None,
            self._weights(count),
        )
        free = free_bytes(self._device)
        solver = solver_class(backend)(rows, self._device, fixed.dtype, free and free // 4)
        problem = solver.arrange(dataclasses.replace(problem, **settings))

        def solve() -> list[Tensor]:
            outcome = solver.solve(problem, unknowns)
            return [part for part in (*unknowns[:2], *outcome) if part is not None]

        return solve

    def _steps(self, backend: str) -> Callable[[], list[Tensor]]:
        rank, count = self._rank, min(self._ratings, _BATCH)
        sizes = count + 1, count // 8 + 1  # so that rows repeat, and items more so
        users, items = (
            Table(
                self._normal(size, rank) / rank**0.5, self._normal(size), self._uniform(size, 4) / 9
            )
            for size in sizes
        )
        rows = [integers(size, (count,), self._random).to(self._device).long() for size in sizes]
        values, weights = self._normal(count), self._weights(count)
        problem = StepProblem(users=users, items=items, stiffness=5.0, bias_stiffness=5.0)
        stepper = stepper_class(backend)(problem)

        def step() -> list[Tensor]:
            errors = [stepper.step(rows[0], rows[1], values, weights) for _ in range(2)]
            return [part for part in (*errors, *users[:2], *items[:2]) if part is not None]

        return step

    def _normal(self, *shape: int) -> Tensor:
        return normals(shape, self._random).to(self._device, self._dtype)

    def _uniform(self, *shape: int) -> Tensor:
        return uniforms(shape, self._random).to(self._device, self._dtype)

    def _weights(self, count: int) -> Tensor | None:
        return 2 * self._uniform(count) if "weighted" in self._words else None
