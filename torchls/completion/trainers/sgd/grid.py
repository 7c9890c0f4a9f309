"""Feeds one process's ratings to the native SGD kernel, as a grid that is held or streamed.

The grid depends on the data and the rank. It does not depend on the threads, nor on the memory
budget unless that is too small for one stripe.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import block_spans, row_offsets
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import epoch_seed
from torchls.completion.training.streaming import RowSource, read_ahead
from torchls.data import Ratings
from torchls.kernels.sgd import StepProblem
from torchls.kernels.sgd.on_native import MAX_BLOCK_ROWS, Grid, ItemBlocks, Span

_FEWEST_STRIPES = 64  # so that users come in another order each epoch, and threads have work
_STRIPE_RATINGS = 2**18
_STRIPE_BYTES = 2**19  # of user factors: half of a common L2 cache
_BLOCK_RATINGS = 2**11  # few enough for a block's items to fit in the other half
_GRIDS_IN_BUDGET = 4  # the one in use, the one being built, its source, and one not yet released
# Python handles Ctrl-C between calls, so each gives a thread under a second's worth of work.
_PRODUCTS_PER_CALL, _CHEAPEST_RANK = 2**29, 32


class GridFeed:
    def __init__(
        self, train: Ratings, users: Span, rank: int, resources: Resources, seed: int, pieces: int
    ) -> None:
        """Take the ratings of some `users`. An epoch pauses `pieces` times or more."""
        self._resources, self._seed, self._weighted = resources, seed, train.weights is not None
        source = RowSource(train, "user")
        offsets = source.offsets
        count = int(offsets[users[1]] - offsets[users[0]])
        per_thread = _PRODUCTS_PER_CALL // max(rank, _CHEAPEST_RANK)
        self._piece_ratings = min(count // pieces, per_thread * torch.get_num_threads())
        stripe_ratings = min(count // _FEWEST_STRIPES, _STRIPE_RATINGS)

        budget = resources.memory_budget
        rating_bytes = max(source.entry_bytes, 4 + resources.dtype.itemsize * (1 + self._weighted))
        streams = False
        if budget is not None and (streams := count * rating_bytes > budget):
            fitting = budget // (_GRIDS_IN_BUDGET * rating_bytes)
            self._piece_ratings = min(self._piece_ratings, fitting)
            stripe_ratings = min(stripe_ratings, fitting)

        stripe_users = _STRIPE_BYTES // (rank * resources.dtype.itemsize)
        self._stripes = _cut(offsets, users, stripe_ratings, stripe_users)
        self._counts = np.diff(offsets.numpy()[[users[0], *(stop for _, stop in self._stripes)]])
        self._items = _item_blocks(train, count // max(len(self._stripes), 1))
        self._source = source if streams else None
        self._held = None if streams else self._lay_out(source, np.arange(len(self._stripes)))

    def steps(self, problem: StepProblem, epoch: int) -> Iterable[tuple[int, Tensor | float]]:
        """Train one epoch. Yields each stripe's size and sum of squared errors."""
        random = np.random.default_rng(
            epoch_seed(self._seed, epoch, self._resources.processes.number)
        )
        blocks = random.permutation(len(self._items.spans))
        order = random.permutation(len(self._stripes))
        offsets = row_offsets(torch.from_numpy(self._counts[order]))
        spans = block_spans(offsets, 0, len(order), self._piece_ratings)
        pieces = [order[start:stop] for start, stop in spans]
        for piece, (grid, stripes) in zip(pieces, self._grids(pieces), strict=True):
            errors = grid.step(problem, stripes, blocks)
            yield from zip(self._counts[piece].tolist(), errors.tolist(), strict=True)

    def _grids(self, pieces: list[np.ndarray]) -> Iterable[tuple[Grid, np.ndarray]]:
        """For each piece, a grid that has its stripes, and their numbers in that grid."""
        if self._held is not None:
            return [(self._held, piece) for piece in pieces]

        def load(piece: np.ndarray) -> tuple[Grid, np.ndarray]:
            assert self._source is not None
            return self._lay_out(self._source, piece), np.arange(len(piece))

        return read_ahead(pieces, load, self._resources.device)

    def _lay_out(self, source: RowSource, stripes: np.ndarray) -> Grid:
        spans = [self._stripes[number] for number in stripes]
        rows, count = source.loader(spans, self._resources.device), int(self._counts[stripes].sum())
        return Grid(
            spans, rows, count, self._items, self._resources.dtype, self._seed, self._weighted
        )


def _item_blocks(train: Ratings, stripe_ratings: int) -> ItemBlocks:
    # `_cut` counts both ratings and rows against a block, which doubles the number of blocks.
    blocks = max(stripe_ratings / _BLOCK_RATINGS / 2, 1)
    limits = math.ceil(len(train) / blocks), math.ceil(train.num_items / blocks)
    return ItemBlocks(_cut(row_offsets(train.table.counts("item")), (0, train.num_items), *limits))


def _cut(offsets: Tensor, rows: Span, most_ratings: int, most_rows: int) -> list[Span]:
    """Runs of `rows` whose shares of the two limits add up to 1 at most, or single rows."""
    most_ratings, most_rows = max(most_ratings, 1), min(most_rows, MAX_BLOCK_ROWS)
    costs = offsets * most_rows + torch.arange(len(offsets), device="cpu") * most_ratings
    return block_spans(costs, *rows, most_ratings * most_rows)
