"""Reads sparse rows in blocks, and brings the blocks to the device ahead of their use."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import TypeVar, cast

import torch
from torch.utils.data import DataLoader, Dataset

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.data import Ratings

Loaded = TypeVar("Loaded")
Placed = TypeVar("Placed")


class RowSource:
    """One side's sparse rows, in memory or in a prepared file."""

    def __init__(self, ratings: Ratings, side: Side) -> None:
        self._side, self._table = side, ratings.table
        # Mapping a whole side of a prepared file would check all of it.
        self._whole = functools.cache(functools.partial(self._table.grouped, side))
        is_prepared = self._table.is_prepared
        self.offsets = self._table.offsets(side) if is_prepared else self._whole().offsets
        self.entry_bytes = sum(part.itemsize for part in self.rows(0, 0)[1:] if part is not None)

    def rows(self, start: int, stop: int) -> SparseRows:
        """Some of the rows, in memory of their own; or all of them, as they lie."""
        if stop - start == len(self.offsets) - 1:
            return self._whole()
        if self._table.is_prepared:
            return self._table.read_rows(self._side, start, stop)
        span = slice(int(self.offsets[start]), int(self.offsets[stop]))
        entries = (None if part is None else part[span].clone() for part in self._whole()[1:])
        return SparseRows(self.offsets[start : stop + 1] - span.start, *entries)  # type: ignore[arg-type]

    def loader(self, spans: Sequence[tuple[int, int]], device: torch.device) -> DataLoader:
        """Yields the rows from each (start, stop), in pinned memory if they are for a GPU."""
        return DataLoader(
            cast(Dataset, spans),
            batch_size=None,
            collate_fn=lambda span: self.rows(*span),
            pin_memory=device.type == "cuda",
            generator=torch.Generator(),  # or iterating would draw from the global one
        )


def read_ahead(
    blocks: Iterable[Loaded], place: Callable[[Loaded], Placed], device: torch.device
) -> Iterator[Placed]:
    """Yield `place(block)` for each block, while a thread loads and places the next one.

    On CUDA that thread copies on a stream of its own, so copies overlap with arithmetic. It also
    does the waiting: a block's memory must outlast the work queued on it, or the next copy could
    overwrite it.
    """
    work = torch.cuda.current_stream(device) if device.type == "cuda" else None
    copies = None if work is None else _copy_stream(work.device)
    remaining = iter(blocks)

    def fetch(spent: list[Placed], work_done: torch.cuda.Event | None) -> list[Placed]:
        if work is not None:
            torch.cuda.set_device(work.device)  # or a new thread would make a context on GPU 0
        if work_done is not None:
            work_done.synchronize()
        spent.clear()
        with nullcontext() if copies is None else torch.cuda.stream(copies):
            placed = [place(block) for block in itertools.islice(remaining, 1)]
        if copies is not None:
            copies.synchronize()
        return placed

    in_use: list[Placed] = []
    with ThreadPoolExecutor(max_workers=1) as thread:
        coming = thread.submit(fetch, [], None)
        try:
            while arrived := coming.result():
                coming = thread.submit(fetch, in_use, None if work is None else work.record_event())
                in_use = arrived
                yield in_use[0]
        finally:
            if work is not None:
                work.synchronize()


@functools.cache
def _copy_stream(device: torch.device) -> torch.cuda.Stream:
    """Always the same one, since torch reuses freed memory only on the stream that allocated it."""
    return torch.cuda.Stream(device)
