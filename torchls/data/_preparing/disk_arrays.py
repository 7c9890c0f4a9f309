"""Arrays in scratch files, and dealing their rows out to buckets that each fit in memory."""

import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np

from torchls.data._converting.arrays import blocks
from torchls.data._repeats import Columns

# Rows that the cache holds are dealt three times as fast, unless that makes the writes small.
_CACHED_ROWS, _ROWS_PER_WRITE = 1 << 18, 1 << 13


class DiskArray:
    """A `GrowingArray` that is read and written by slices.

    Its file has no name, so it goes when the array does, even if the process is killed. It is not
    mapped, because mapped pages would count as the process's memory.
    """

    def __init__(self, folder: Path, dtype: Any) -> None:
        self._folder, self.dtype, self._length = folder, np.dtype(dtype), 0
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._close = weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self._length)
        part = np.empty(stop - start, self.dtype)
        self._transfer(self._file.readinto, start, part)
        return part

    def __setitem__(self, span: slice, part: np.ndarray) -> None:
        self._transfer(self._file.write, span.start, np.ascontiguousarray(part, self.dtype))
        self._length = max(self._length, span.start + len(part))

    def append(self, part: np.ndarray) -> None:
        if (dtype := np.result_type(self.dtype, part)) != self.dtype:
            wider = DiskArray(self._folder, dtype)
            for block in blocks(self._length):
                wider.append(self[block])
            wider._close.detach()
            self._close()
            self._file, self.dtype = wider._file, dtype
            self._close = weakref.finalize(self, self._file.close)
        self[self._length :] = part

    def pad(self, length: int) -> Self:
        if length > self._length:  # a gap in a file reads as zeros
            self[length - 1 :] = np.zeros(1, self.dtype)
        return self

    def array(self) -> Self:
        return self

    def _transfer(self, move: Callable[[Any], Any], start: int, part: np.ndarray) -> None:
        left = part.view(np.uint8).data
        try:
            self._file.seek(start * self.dtype.itemsize)
            while left and (moved := move(left)):
                left = left[moved:]
        except OSError as error:
            cause = f"{error.strerror}, for scratch files of about twice the prepared size"
            raise OSError(error.errno, cause, str(self._folder)) from None
        if left:
            raise OSError(f"a scratch file in {self._folder} ends early; check that disk")


class DiskColumns(dict[str, Any]):
    """Columns of one length, by name. Those that it makes are `DiskArray`s in `folder`."""

    def __init__(self, folder: Path, **columns: Any) -> None:
        super().__init__(columns)
        self._folder = folder

    def read(self, span: slice) -> Columns:
        return {name: column[span] for name, column in self.items()}

    def write(self, columns: Columns, start: int | None = None) -> None:
        """At `start`, or else at the end."""
        for name, part in columns.items():
            if name not in self:
                self[name] = DiskArray(self._folder, part.dtype)
            self[name][len(self[name]) if start is None else start :] = part


def dealt(
    pieces: Iterable[tuple[np.ndarray, Columns]], starts: Sequence[int], folder: Path
) -> Iterator[Columns]:
    """Each bucket's rows in the order that they came, from pieces that give each row's bucket.

    Bucket b has room for the rows `starts[b]` up to `starts[b + 1]`. All pieces are taken before
    the first bucket is yielded.
    """
    table, ends = DiskColumns(folder), list(starts)
    numbers = np.arange(len(starts) + 1, dtype=np.min_scalar_type(len(starts)))
    for buckets, columns in pieces:
        for block in blocks(len(buckets), max(_CACHED_ROWS, _ROWS_PER_WRITE * len(starts))):
            keys = buckets[block].astype(numbers.dtype)
            order = keys.argsort(kind="stable")  # by counting, for keys of up to 16 bits
            spans = pairwise(keys.searchsorted(numbers, sorter=order).tolist())
            for bucket, (first, last) in enumerate(spans):
                if len(rows := order[first:last]):
                    own = {name: column[block].take(rows) for name, column in columns.items()}
                    table.write(own, ends[bucket])
                    ends[bucket] += len(rows)
    for start, end in zip(starts, ends, strict=True):
        yield table.read(slice(start, end))
