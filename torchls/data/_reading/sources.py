"""From what the user named (files, folders, archives, standard input) to plain byte streams."""

import bz2
import errno
import fnmatch
import glob
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from torchls.data._reading import datasets
from torchls.errors import DataError, InputError


class Wanted(NamedTuple):
    """The files to take from a folder or an archive: all of a `series`, or one `single`."""

    series: tuple[str, ...]
    single: tuple[str, ...]


RATINGS = Wanted(
    ("mv_*.txt*", "combined_data_*", "part-*", "part.*.parquet"),
    ("u.data", "ratings.*", "*rating*", "*.inter"),
)
TITLES = Wanted((), ("u.item", "movies.*", "*titles*"))
TABLES = Wanted(("part-*",), ())

_HEAD_BYTES = 512
_MAX_NESTING = 3
_PARTITION, _NULL_PARTITION = re.compile(r"(\w[^=]*)=(.*)"), "__HIVE_DEFAULT_PARTITION__"
_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (EOFError, OSError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)


class Source:
    """A named stream of uncompressed bytes whose `head` can be seen without consuming it."""

    def __init__(
        self, name: str, stream: IO[bytes], *, on_disk: bool = False, is_sheet: bool = False
    ) -> None:
        self.is_sheet = is_sheet
        self.name, self._stream, self._on_disk = name, stream, on_disk
        self._unread = b""
        self.head = self._unread = self.read(_HEAD_BYTES)

    @property
    def partition(self) -> dict[str, str | None]:
        """The columns that Spark and Hive keep in the names of folders, such as day=2024-01-09."""
        folders = map(_PARTITION.fullmatch, PurePath(self.name).parts[:-1])
        return {
            unquote(found[1]): None if found[2] == _NULL_PARTITION else unquote(found[2])
            for found in filter(None, folders)
        }

    def read(self, size: int = -1) -> bytes:
        start = self._unread if size < 0 else self._unread[:size]
        self._unread = self._unread[len(start) :]
        with _reporting_damage(self.name):
            return start + self._stream.read(size if size < 0 else size - len(start))

    def seekable_stream(self) -> IO[bytes]:
        """For formats whose index is at the end."""
        if self._on_disk and self._stream.seekable():
            self._stream.seek(0)
            return self._stream
        return io.BytesIO(self.read())


def open_sources(path: Any, wanted: Wanted) -> Generator[Source, None, None]:
    """Each source stays open until the next is asked for."""
    if isinstance(path, list | tuple) and path:
        for one in path:
            yield from open_sources(one, wanted)
    elif not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a path or a list of paths, not {type(path).__name__}")
    elif path == "-":
        yield from _unpacked(Source("standard input", sys.stdin.buffer), wanted)
    else:
        for file, member in _files(os.path.expanduser(path), wanted):
            with open(file, "rb") as stream:
                yield from _unpacked(Source(str(file), stream, on_disk=True), wanted, member)


def _files(path: str, wanted: Wanted) -> Sequence[tuple[str | Path, str | None]]:
    """Files on disk, each with the member asked for if it is an archive."""
    if os.path.isdir(path):
        return [(Path(path, name), None) for name in _choose(path, _names_in(path), wanted)]
    if os.path.exists(path):
        return [(path, None)]
    if datasets.is_name(path):
        return [(datasets.fetch(path), None)]
    for parent in Path(path).parents:
        if parent.is_file() and zipfile.is_zipfile(parent):
            return [(parent, Path(path).relative_to(parent).as_posix())]
    if matches := glob.glob(path):
        return [
            file for match in sorted(matches, key=_natural_order) for file in _files(match, wanted)
        ]
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)


def _names_in(folder: str) -> list[str]:
    """Its files, and those of its partitions."""
    names = []
    for entry in list(os.scandir(folder)):
        if entry.is_file():
            names.append(entry.name)
        elif entry.is_dir() and _PARTITION.fullmatch(entry.name):
            names += [f"{entry.name}/{name}" for name in _names_in(entry.path)]
    return names


def _unpacked(
    source: Source, wanted: Wanted, member: str | None = None, depth: int = 0
) -> Iterator[Source]:
    if depth > _MAX_NESTING or source.head[257:263] in (b"ustar\0", b"ustar "):
        raise DataError(f"{source.name} is a tar file or a deeply nested archive; unpack it first")
    for magic, decompressor in _DECOMPRESSORS.items():
        if re.match(magic, source.head):
            with decompressor(source) as stream:
                yield from _unpacked(Source(source.name, stream), wanted, depth=depth + 1)
            return
    if source.head.startswith((b"PK\3\4", b"PK\5\6")):
        for inner in _zip_members(source, wanted, member):
            yield from _unpacked(inner, wanted, depth=depth + 1)
    else:
        yield source


def _zip_members(source: Source, wanted: Wanted, member: str | None) -> Iterator[Source]:
    # zipfile raises RuntimeError for passwords and unknown methods, and ValueError for bad offsets.
    refusals = (RuntimeError, ValueError)
    with _reporting_damage(source.name, *refusals):
        archive = zipfile.ZipFile(stream := source.seekable_stream())
    with archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if "xl/workbook.xml" in names:
            yield from _sheet(source.name, stream, wanted, member)
            return
        if "META-INF/manifest.xml" in names or "xl/workbook.bin" in names:
            raise DataError(f"{source.name} is a workbook; save it as .xlsx, or its sheet as CSV")
        for name in _choose(source.name, names, wanted, member):
            with _reporting_damage(source.name, *refusals):
                stream = archive.open(name)
            with stream:
                yield Source(f"{source.name}/{name}", stream)


def _sheet(name: str, workbook: IO[bytes], wanted: Wanted, member: str | None) -> Iterator[Source]:
    from torchls.data._reading.workbooks import sheet_as_text

    def choose(sheets: list[str], headed: list[str]) -> str:
        sheets = headed if headed and wanted is RATINGS and member is None else sheets
        return _choose(name, sheets, wanted._replace(series=()), member)[0]

    with sheet_as_text(name, workbook, choose) as text:
        yield Source(f"{name}/{member}" if member else name, text, is_sheet=True)


def _choose(
    container: str, names: list[str], wanted: Wanted, member: str | None = None
) -> list[str]:
    if member is not None:
        if member not in names:
            raise DataError(f"{container} has no {member}; it holds {_listing(names)}")
        return [member]
    bases = {name: PurePosixPath(name).name.lower() for name in sorted(names, key=_natural_order)}
    visible = [name for name, base in bases.items() if not re.match(r"[._]|readme|licen", base)]
    if parts := [name for name in visible if _PARTITION.fullmatch(PurePosixPath(name).parent.name)]:
        return parts
    for pattern in (*wanted.series, *wanted.single, "*"):
        found = [name for name in visible if fnmatch.fnmatch(bases[name], pattern)]
        if len(found) == 1 or (found and pattern in wanted.series):
            return found
    if not visible:
        raise DataError(f"{container} holds no file to read; check the path")
    raise DataError(
        f"{container} holds {_listing(visible)}; name the one to read, as {container}/{visible[0]}"
    )


def _natural_order(name: str) -> str:
    """Puts file 2 before file 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _listing(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


@contextmanager
def _reporting_damage(name: str, *others: type[Exception]) -> Iterator[None]:
    damage = _DAMAGE + others
    try:
        yield
    except DataError:
        raise
    except damage as error:
        raise DataError(
            f"{name} is truncated, damaged or cannot be unpacked ({error}); get a fresh copy"
        ) from None
