"""A file of flat arrays that opens at once and checks each part when it is first used.

    preamble   magic, format version, and the header's checksum, offset and length
    arrays     little-endian, each starting at a multiple of 64 bytes
    header     JSON: where the arrays lie, a CRC-32 for each MiB of them, and the caller's `info`

A model's file has one checksum, which would take a pass over gigabytes to check here.
"""

import copy
import json
import os
import struct
import threading
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from torch import Tensor

from torchls._core.storage import StrPath
from torchls.data._converting.arrays import blocks
from torchls.errors import StoredFileError

MAGIC = b"\x89torchls-ratings"
VERSION = 3

_PREAMBLE = struct.Struct("<16sIIQQ")
_ALIGNMENT = 64
_PAGE = 1 << 20
_PAGES_CHECKED_AT_OPENING = 16
_SEEKING = threading.Lock()


def is_prepared(path: StrPath) -> bool:
    if not os.path.isfile(path):  # a look at a pipe would consume it
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def write_arrays(path: StrPath, arrays: Iterable[tuple[str, Any]], info: dict[str, Any]) -> None:
    """Holds one array at a time. Each is a tensor, or anything that gives NumPy slices."""
    places = {}
    with open(path, "w+b") as file:
        file.write(bytes(_PREAMBLE.size))
        for name, array in arrays:
            array = array.numpy() if isinstance(array, Tensor) else array
            dtype = array[:0].dtype.newbyteorder("<")
            file.write(bytes(-file.tell() % _ALIGNMENT))
            places[name] = {"dtype": dtype.str, "offset": file.tell(), "length": len(array)}
            for block in blocks(len(array)):
                file.write(np.ascontiguousarray(array[block], dtype).data)
            del array  # before the next one is made
        end = file.tell()
        file.seek(_PREAMBLE.size)
        checksums = [zlib.crc32(page) for page in iter(lambda: file.read(_PAGE), b"")]
        header = json.dumps({"arrays": places, "checksums": checksums, "info": info}).encode()
        file.write(header)
        file.seek(0)
        file.write(_PREAMBLE.pack(MAGIC, VERSION, zlib.crc32(header), end, len(header)))


class ArrayFile:
    """Reads what `write_arrays` wrote. Unless it is `kept_open`, it can be pickled.

    Every read names its position, so threads and forked processes can share an open file.
    """

    _file: BinaryIO | None = None
    _stamp: tuple[int, int] | None = None  # the size and time of change that `_checked` holds for

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path).resolve()
        with self.path.open("rb") as file:
            self._preamble = file.read(_PREAMBLE.size)
            header = self._read_header(file)
        self.info: dict[str, Any] = header["info"]
        self.places: dict[str, dict[str, Any]] = header["arrays"]
        self._checksums: list[int] = header["checksums"]
        self._checked = np.zeros(len(self._checksums), dtype=bool)
        if len(self._checksums) <= _PAGES_CHECKED_AT_OPENING:
            with self._opened(_PREAMBLE.size, self._end - _PREAMBLE.size):
                pass

    def kept_open(self) -> Self:
        """A reader that goes on after the file is deleted, or replaced by a rename."""
        reader = copy.copy(self)
        reader._file = self.path.open("rb", buffering=0)
        weakref.finalize(reader, reader._file.close)
        reader._check_unchanged(reader._file)
        return reader

    def unchecked(self) -> Self:
        """The same reader, which will test each checksum anew."""
        self._checked = np.zeros_like(self._checked)
        return self

    def check(self, name: str) -> None:
        with self._opened(*self._span(name)):
            pass

    def mapped(self, name: str) -> np.ndarray:
        """The whole array, paged in on demand. Writing to it does not change the file."""
        place = self.places[name]
        with self._opened(*self._span(name)) as file:
            return np.asarray(
                np.memmap(file, place["dtype"], "c", place["offset"], place["length"])
            )

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """A copy of part of the array. Unlike mapped pages, its memory goes when it is dropped."""
        place = self.places[name]
        part = np.empty((place["length"] if stop is None else stop) - start, place["dtype"])
        offset = place["offset"] + start * part.itemsize
        with self._opened(offset, part.nbytes) as file:
            self._fill(part.view(np.uint8), file, offset)
            self._check_pages(file, offset, part.nbytes)  # in case of a write meanwhile
        return part

    def _span(self, name: str) -> tuple[int, int]:
        place = self.places[name]
        return place["offset"], place["length"] * np.dtype(place["dtype"]).itemsize

    def _read_header(self, file: Any) -> dict[str, Any]:
        if len(self._preamble) < _PREAMBLE.size:
            raise self._damaged("is truncated")
        _, version, checksum, self._end, length = _PREAMBLE.unpack(self._preamble)
        if version > VERSION:
            raise StoredFileError(
                f"{self.path} has prepared format {version}, newer than format {VERSION} that "
                "this torchls reads; upgrade torchls, or prepare the ratings again"
            )
        size, expected = os.fstat(file.fileno()).st_size, self._end + length
        if size != expected:
            raise self._damaged(f"is truncated or altered: it has {size:,} of {expected:,} bytes")
        file.seek(self._end)
        header = file.read(length)
        if version < 1 or not header or zlib.crc32(header) != checksum:
            raise self._damaged("has an altered or damaged header")
        return json.loads(header)

    @contextmanager
    def _opened(self, offset: int, size: int) -> Iterator[BinaryIO]:
        """The file, once the `size` bytes from `offset` have passed their checksums."""
        with nullcontext(self._file) if self._file else self.path.open("rb", buffering=0) as file:
            self._check_pages(file, offset, size)
            yield file

    def _check_unchanged(self, file: BinaryIO) -> None:
        status = os.fstat(file.fileno())
        if _read_at(file, head := bytearray(_PREAMBLE.size), 0) == 0 or head != self._preamble:
            raise StoredFileError(
                f"{self.path} was overwritten or replaced while in use; open it again"
            )
        if status.st_size < self._end:
            raise self._damaged("is truncated")
        if (stamp := (status.st_size, status.st_mtime_ns)) != self._stamp:
            self.unchecked()._stamp = stamp

    def _check_pages(self, file: BinaryIO, offset: int, size: int) -> None:
        self._check_unchanged(file)
        start, checked = offset - _PREAMBLE.size, self._checked
        pages = range(start // _PAGE, -(-(start + size) // _PAGE))
        for page in [] if checked[pages.start : pages.stop].all() else pages:
            if checked[page]:
                continue
            first = _PREAMBLE.size + page * _PAGE
            self._fill(content := np.empty(min(_PAGE, self._end - first), np.uint8), file, first)
            if zlib.crc32(content.data) != self._checksums[page]:
                raise self._damaged(
                    "was altered or damaged after it was written (a checksum differs)"
                )
            checked[page] = True

    def _fill(self, room: np.ndarray, file: BinaryIO, offset: int) -> None:
        while len(room):  # one call reads 2 GiB at most
            if not (count := _read_at(file, room[: 1 << 30].data, offset)):
                raise self._damaged("is truncated")
            room, offset = room[count:], offset + count

    def _damaged(self, how: str) -> StoredFileError:
        return StoredFileError(f"{self.path} {how}; prepare the ratings again")


class StoredArray:
    """One array of a file, whose slices are read and not mapped."""

    def __init__(self, file: ArrayFile, name: str) -> None:
        self._file, self._name = file, name

    def __len__(self) -> int:
        return self._file.places[self._name]["length"]

    def __getitem__(self, span: slice) -> np.ndarray:
        return self._file.read(self._name, *span.indices(len(self))[:2])


def _read_at(file: Any, room: Any, offset: int) -> int:
    if hasattr(os, "preadv"):
        return os.preadv(file.fileno(), [room], offset)
    with _SEEKING:  # Windows has no such call, and no fork that would share the position
        file.seek(offset)
        return file.readinto(room)
