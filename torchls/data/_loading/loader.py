"""A DataLoader of whole batches of ratings."""

import math
from collections.abc import Iterator, Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from torchls._core.checks import check_integer, check_seed
from torchls._core.memory import byte_count
from torchls._core.sparse_rows import row_offsets, shard_bounds
from torchls.data._loading.windows import Batch, HeldRatings, Request, Source, StoredRatings, Window
from torchls.data._preparing.prepared import PreparedRatings
from torchls.data._ratings import Ratings, check_ratings, select_rows
from torchls.errors import InputError

_WINDOW = 2**18  # ratings gathered at once from memory: enough to hide the cost of a call
_DEVICE_WINDOWS = 32  # in a pass on a GPU, where calls cost more; fewer would take too much room
_HELD_BYTES = 32  # for a rating that is held whole: its columns, and room to shuffle
# For a rating of a window: reading and shuffling it, while the two windows before are still in use.
WINDOW_BYTES = 100


class RatingsLoader(DataLoader):
    """Yields batches `(user_rows, item_rows, values)`, with no work for each single rating.

    Ratings with weights give `(user_rows, item_rows, values, weights)`.

    A pass yields every rating once. Each pass has a new order, which depends on the seed and on the
    number of the pass, not on workers or torch's global seed.

    Args:
        ratings: The rows are numbered as in these.
        batch_size: Ratings in a batch. The last batch may have fewer.
        shuffle: Without it, batches follow the ratings' order, or the users' where a prepared
            file is streamed or sharded.
        shard: `(index, count)`, such as `(dist.get_rank(), dist.get_world_size())`. Yield only the
            ratings of one of `count` runs of users with about equally many. All shards have the
            same number of batches, so a smaller shard has smaller or even empty ones.
        memory_budget: Bytes, or a size like "512MB". Ratings beyond it are not held on `device`,
            and a prepared file is then read and shuffled in windows of random pieces. It must allow
            100 bytes for each rating of a batch. Each worker takes a budget of its own.
        device: Where the batches arrive. Ratings within the budget are held and shuffled there.
        num_workers: Processes that fetch ahead, which helps when streaming from a slow disk.
        pin_memory: By default, where batches are copied to CUDA.

    Shape:
        Tensors `[batch]`: int64, int64, and then the dtype of `ratings.values`.

    Example:
        >>> ratings = Ratings(["ann", "ann", "bob"], [10, 20, 10], [5, 3, 4])
        >>> [len(values) for users, items, values in RatingsLoader(ratings, 2)]
        [2, 1]
    """

    def __init__(
        self,
        ratings: Ratings,
        batch_size: int = 4096,
        *,
        shuffle: bool = True,
        seed: int = 0,
        shard: tuple[int, int] = (0, 1),
        memory_budget: int | str | None = None,
        device: torch.device | str | None = None,
        num_workers: int = 0,
        pin_memory: bool | None = None,
    ) -> None:
        _check(ratings, batch_size, seed, shard, num_workers)
        self._device = torch.device("cpu" if device is None else device)
        budget = None if memory_budget is None else byte_count("memory_budget", memory_budget)
        part = _Shard(ratings, *shard)
        self._streams = budget is not None and part.size * _HELD_BYTES > budget
        window = _WINDOW
        if self._device.type != "cpu":
            window = max(window, part.size // _DEVICE_WINDOWS)
        if budget is not None and self._streams:
            window = budget // WINDOW_BYTES
            if window < min(batch_size, part.size):
                raise InputError(
                    f"memory_budget={memory_budget!r} is too small for batches of {batch_size:,} "
                    f"ratings; give {WINDOW_BYTES * batch_size:,} bytes, or lower batch_size"
                )
        source = part.source(None if self._streams else self._device)
        self._requests = _Requests(
            source,
            part.batch_sizes(batch_size),
            window_batches=max(window // batch_size, 1),
            seeds=[seed, shard[0]] if shuffle else None,
        )
        on_host = self._streams or self._device.type == "cpu"
        workers = num_workers if on_host else 0
        if pin_memory is None:
            pin_memory = self._device.type == "cuda"
        super().__init__(
            source,
            batch_size=None,
            sampler=self._requests,
            num_workers=workers,
            prefetch_factor=1 if workers else None,
            pin_memory=pin_memory and on_host,
            generator=torch.Generator(),  # or iterating would draw from the global one
        )

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass the order of pass `epoch`, counted from 0, as when resuming."""
        check_integer("epoch", epoch, 0, 2**63 - 1)
        self._requests.epoch = epoch

    def __len__(self) -> int:
        return len(self._requests.batch_sizes)

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        windows = self._windows()
        return (batch for window in windows for batch in window.to(self._device).batches())

    def _windows(self) -> Iterator[Window]:
        """The next pass, before any copy to the device."""
        self._requests.plan_pass()
        return super().__iter__()


class _Requests(Sampler[Request]):
    """The windows of one pass."""

    def __init__(
        self, source: Source, batch_sizes: np.ndarray, window_batches: int, seeds: list[int] | None
    ) -> None:
        self._source, self._window_batches, self._seeds = source, window_batches, seeds
        self.batch_sizes = batch_sizes
        self.epoch = self._planned = 0

    def plan_pass(self) -> None:
        """Counting here, and not in `__iter__`, since a DataLoader may call that twice a pass."""
        self._planned, self.epoch = self.epoch, self.epoch + 1

    def __iter__(self) -> Iterator[Request]:
        if len(self.batch_sizes) == 0:
            return iter([])
        starts = range(0, len(self.batch_sizes), self._window_batches)
        windows = [self.batch_sizes[start : start + self._window_batches] for start in starts]
        seed = None
        if self._seeds is not None:
            seed = int(np.random.default_rng([self._planned, *self._seeds]).integers(2**63))
        selections = self._source.select([int(sizes.sum()) for sizes in windows], seed)
        return (
            Request(selection, sizes.tolist())
            for selection, sizes in zip(selections, windows, strict=True)
        )


class _Shard:
    """One of `count` runs of users."""

    def __init__(self, ratings: Ratings, index: int, count: int) -> None:
        offsets = row_offsets(ratings.table.counts("user"))
        bounds = shard_bounds(offsets, count)
        self._ratings, self._whole = ratings, count == 1
        self._start, self._stop = bounds[index : index + 2]
        self._first, self._last = int(offsets[self._start]), int(offsets[self._stop])
        self._largest = int(offsets[bounds].diff().max())
        self.size = self._last - self._first

    def batch_sizes(self, batch_size: int) -> np.ndarray:
        batches = math.ceil(self._largest / batch_size)
        if self._whole:
            return np.minimum(batch_size, self.size - batch_size * np.arange(batches))
        size, larger = divmod(self.size, max(batches, 1))
        return size + (np.arange(batches) < larger)

    def source(self, device: torch.device | None) -> Source:
        """The ratings, held on `device`; or where they lie, if that is None."""
        ratings = self._ratings
        if isinstance(ratings, PreparedRatings) and (device is None or not self._whole):
            stored = StoredRatings(ratings, self._first, self._last)
            if device is None:
                return stored
            columns: Sequence[Tensor | None] = stored.read(self._first, self._last)
        else:
            if not self._whole:
                rows = ratings.user_rows.numpy()
                ratings = select_rows(ratings, (self._start <= rows) & (rows < self._stop))
            columns = ratings.user_rows, ratings.item_rows, ratings.values, ratings.weights
        return HeldRatings(tuple(column.to(device) for column in columns if column is not None))


def _check(ratings: Ratings, batch_size: int, seed: int, shard: object, num_workers: int) -> None:
    check_ratings("ratings", ratings, may_be_empty=True)
    check_integer("batch_size", batch_size, 1, 2**63 - 1)
    check_seed(seed)
    check_integer("num_workers", num_workers, 0, 2**63 - 1)
    match shard:
        case (Integral() as index, Integral() as count) if 0 <= int(index) < int(count):
            return
    raise InputError(f"shard must be (index, count) with 0 <= index < count, not {shard!r}")
