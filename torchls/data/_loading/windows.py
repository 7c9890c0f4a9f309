"""A loader's unit of work: a window of many batches, fetched and shuffled in one go."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchls.data._preparing.prepared import PreparedRatings

Batch = tuple[Tensor, ...]  # user rows, item rows, values, and weights if there are any

# A window of a file mixes this many pieces from random places in it.
_PIECES_PER_WINDOW = 32
# CUDA's `randperm` sorts random keys, which takes 48 bytes a number. So a GPU takes the ratings in
# interleaved parts, and shuffles each part among its own places.
_DEVICE_PARTS, _FEWEST_IN_PARTS = 8, 2**12


class Window(NamedTuple):
    columns: Batch
    batch_sizes: list[int]

    def to(self, device: torch.device) -> "Window":
        # Only a copy from pinned memory to CUDA is safe to leave running.
        copies = (column.to(device, non_blocking=device.type == "cuda") for column in self.columns)
        return Window(tuple(copies), self.batch_sizes)

    def batches(self) -> Iterator[Batch]:
        return zip(*(column.split(self.batch_sizes) for column in self.columns), strict=True)


class Request(NamedTuple):
    """What a worker needs to fetch a window."""

    selection: Any  # from the source's `select`
    batch_sizes: list[int]


class Source(Dataset[Window]):
    @abstractmethod
    def __len__(self) -> int:
        """The number of ratings."""

    @abstractmethod
    def select(self, sizes: Sequence[int], seed: int | None) -> Sequence[Any]:
        """Deal all ratings out to windows of these sizes; in order, if there is no seed."""


class HeldRatings(Source):
    """Ratings in memory, on any device. On the CPU, every order of them is equally likely."""

    def __init__(self, columns: Batch) -> None:
        self._columns = columns

    def __len__(self) -> int:
        return len(self._columns[0])

    def select(self, sizes: Sequence[int], seed: int | None) -> Sequence[Tensor]:
        return _order(len(self), seed, self._columns[0].device).split(list(sizes))

    def __getitem__(self, request: Request) -> Window:
        return _gather(self._columns, request.selection, request.batch_sizes)


class StoredRatings(Source):
    """The ratings `first` up to `last` of a prepared file, counted in order of user."""

    def __init__(self, ratings: PreparedRatings, first: int, last: int) -> None:
        self._ratings, self._first, self._last = ratings, first, last

    def __len__(self) -> int:
        return self._last - self._first

    def select(self, sizes: Sequence[int], seed: int | None) -> Sequence[Any]:
        random = np.random.default_rng(seed)
        length = max(max(sizes) // _PIECES_PER_WINDOW, 1)
        starts = np.arange(self._first, self._last, length)
        if seed is not None:
            random.shuffle(starts)
        pieces = ((int(start), min(int(start) + length, self._last)) for start in starts)
        selections, start, stop = [], 0, 0
        for wanted in sizes:
            spans = []
            while wanted:
                if start == stop:
                    start, stop = next(pieces)
                taken = min(wanted, stop - start)
                spans.append((start, start + taken))
                start, wanted = start + taken, wanted - taken
            selections.append((spans, None if seed is None else int(random.integers(2**63))))
        return selections

    def __getitem__(self, request: Request) -> Window:
        spans, seed = request.selection
        pieces = (self.read(*span) for span in spans or [(0, 0)])
        columns = tuple(torch.cat(parts) for parts in zip(*pieces, strict=True))
        order = _order(len(columns[0]), seed, columns[0].device)
        return _gather(columns, order, request.batch_sizes)

    def read(self, first: int, last: int) -> Batch:
        offsets = self._ratings.table.offsets("user").numpy()
        start = int(offsets.searchsorted(first, "right")) - 1
        stop = max(int(offsets.searchsorted(last)), start)
        rows = self._ratings.table.read_rows("user", start, stop)
        users = np.repeat(np.arange(start, stop, dtype=np.int32), rows.offsets.diff().numpy())
        wanted = slice(first - offsets[start], last - offsets[start])
        return tuple(c[wanted] for c in (torch.from_numpy(users), *rows[1:]) if c is not None)


def _order(count: int, seed: int | None, device: torch.device) -> Tensor:
    dtype = torch.int32 if count < 2**31 else torch.int64
    if seed is None:
        return torch.arange(count, dtype=dtype, device=device)
    generator = torch.Generator(device).manual_seed(seed)
    if device.type == "cpu" or count < _FEWEST_IN_PARTS:
        return torch.randperm(count, generator=generator, dtype=dtype, device=device)
    order = torch.empty(count, dtype=dtype, device=device)
    for first in range(_DEVICE_PARTS):
        part = order[first::_DEVICE_PARTS]
        part.copy_(torch.randperm(len(part), generator=generator, dtype=dtype, device=device))
        part.mul_(_DEVICE_PARTS).add_(first)
    return order


def _gather(columns: Batch, order: Tensor, batch_sizes: list[int]) -> Window:
    users, items, *rest = (column.index_select(0, order) for column in columns)
    return Window((users.long(), items.long(), *rest), batch_sizes)
