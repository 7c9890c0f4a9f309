"""Steps rating by rating on the CPU, in C++.

The ratings form a grid: stripes of users, each cut into the same blocks of items. A thread takes
one stripe, whose factors stay in its cache, through the blocks. It follows the thread of the stripe
before, so no two ever share a row, and any number of threads gives the result of one.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch

import torchls.kernels.sgd._cpu as _cpu
from torchls._core.sparse_rows import SparseRows
from torchls.kernels.native.buffers import buffer, instruction_set
from torchls.kernels.sgd.problem import StepProblem

MAX_BLOCK_ROWS = 2**16  # a rating's user and item share 32 bits

Span = tuple[int, int]


class ItemBlocks:
    """Runs of at most `MAX_BLOCK_ROWS` items, which follow each other from item 0."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self.spans = np.array(spans, dtype=np.int64)
        starts, stops = self.spans.T
        blocks = np.repeat(np.arange(len(spans)), stops - starts)
        rows_in_block = np.arange(len(blocks)) - starts[blocks]
        self.places = np.stack([blocks, rows_in_block], axis=1, dtype=np.int32)


class Grid:
    """Some stripes, with their ratings sorted into blocks and shuffled within each."""

    def __init__(
        self,
        user_spans: Sequence[Span],
        stripes: Iterable[SparseRows],
        count: int,
        items: ItemBlocks,
        dtype: torch.dtype,
        seed: int,
        weighted: bool = False,
    ) -> None:
        """`stripes` gives the rows of each span of users in turn, `count` ratings in all."""
        self._user_spans = np.array(user_spans, dtype=np.int64).reshape(-1, 2)
        self._item_spans = items.spans
        self._pairs = np.empty(count, dtype=np.int32)
        self._values = np.empty(count, dtype=f"float{8 * dtype.itemsize}")
        self._weights = np.empty_like(self._values) if weighted else None
        self._starts = np.empty((len(user_spans), len(items.spans) + 1), dtype=np.int64)
        first = 0
        for (first_user, _), rows, starts in zip(user_spans, stripes, self._starts, strict=True):
            last = first + len(rows.columns)
            _cpu.lay_out_stripe(
                offsets=buffer(rows.offsets),
                columns=buffer(rows.columns),
                values=buffer(rows.values.to(dtype)),
                weights=None if rows.weights is None else buffer(rows.weights.to(dtype)),
                item_places=items.places,
                seed=np.random.default_rng([seed, first_user]).integers(10**9),
                pairs=self._pairs[first:last],
                block_values=self._values[first:last],
                block_weights=None if self._weights is None else self._weights[first:last],
                starts=starts,
            )
            starts += first
            first = last

    def __len__(self) -> int:
        return len(self._user_spans)

    def step(self, problem: StepProblem, stripes: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        """Take distinct stripes through the blocks, both in the order given by their numbers.

        Returns each stripe's weighted sum of squared errors.
        """
        errors = np.empty(len(stripes))
        ends = np.stack([blocks, blocks + 1], axis=1)
        _cpu.step_stripes(
            pairs=self._pairs,
            values=self._values,
            weights=self._weights,
            user_spans=self._user_spans[stripes],
            item_spans=self._item_spans[blocks],
            entry_spans=self._starts[stripes].take(ends, axis=1),
            user_factors=buffer(problem.users.factors),
            user_biases=buffer(problem.users.biases),
            user_rates=buffer(problem.users.rates),
            item_factors=buffer(problem.items.factors),
            item_biases=buffer(problem.items.biases),
            item_rates=buffer(problem.items.rates),
            shift=problem.shift,
            scale=problem.scale,
            weight_scale=problem.weight_scale,
            stiffness=problem.stiffness,
            bias_stiffness=problem.bias_stiffness,
            errors=errors,
            instruction_set=instruction_set(),
            threads=torch.get_num_threads(),
        )
        return errors
