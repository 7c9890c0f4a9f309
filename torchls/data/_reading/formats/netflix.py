"""The Netflix Prize files: a line `17:` for a movie, then a line for each of its ratings."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, dropwhile
from statistics import multimode

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrow import from_numpy
from torchls.data._converting.numbers import looks_numeric, mostly
from torchls.data._converting.options import Options
from torchls.data._ids import integers_if_plain
from torchls.data._reading.chunks import Task, block_tasks
from torchls.data._reading.text.blocks import Block
from torchls.data._reading.text.quoting import split_line
from torchls.data._reading.text.scanning import count_lines
from torchls.data._reading.text.splitting import Cells, split_columns
from torchls.data._report import Report

_MOVIE_LINE = re.compile(rb'[ \t"]*(\d+) *:[ \t",]*\n')
_DATA_LINE = re.compile(rb'^[ \t"]*+\d', re.MULTILINE)
_NO_MOVIE = ""


@dataclass
class _MovieBlock(Block):
    """Plain CSV, with the movies' lines blanked. `movies[n]` holds from line `starts[n]` on."""

    movies: list[str]
    starts: list[int]


def is_netflix(first: Block) -> bool:
    """Whether the first line that starts with a digit is a movie's."""
    found = _DATA_LINE.search(first.text, 0, 4096)
    return found is not None and _MOVIE_LINE.match(first.text, found.start()) is not None


def netflix_tasks(
    first: Block, rest: Iterable[Block], options: Options, report: Report
) -> Iterator[Task]:
    report.format, report.delimiter = "netflix", ","
    if found := _DATA_LINE.search(first.text):
        first = first.after(first.text.count(b"\n", 0, found.start()))  # past any title
    blocks = dropwhile(lambda block: not block.text.strip(), _movie_blocks(chain([first], rest)))
    if (opening := next(blocks, None)) is None:
        return iter(())
    present = _roles(opening)
    roles = options.needed(present)
    report.name_columns(roles, None)
    split = partial(_split, width=len(present), roles=roles)
    return block_tasks(chain([opening], blocks), split, options, ",")


def _roles(block: Block) -> dict[str, int]:
    """Training files have `user,rating,date`, qualifying files `user,date`, probe files `user`."""
    lines = block.text.lstrip()[:1000].decode(errors="ignore").splitlines()
    rows = [split_line(line.rstrip(", "), ",") for line in lines if line.strip()]
    width = max(multimode(map(len, rows)))
    if width == 2 and not mostly([row[1] for row in rows if len(row) == 2], looks_numeric):
        return {"user": 0, "time": 1}
    return dict(zip(("user", "value", "time"), range(width), strict=False))


def _movie_blocks(blocks: Iterable[Block]) -> Iterator[_MovieBlock]:
    movies = [_NO_MOVIE]
    for block in blocks:
        text, view = block.text, memoryview(block.text)
        movies, starts, pieces = [movies[-1]], [0], []
        copied = searched = 0
        while (colon := text.find(b":", searched)) >= 0:
            start, searched = text.rfind(b"\n", 0, colon) + 1, text.index(b"\n", colon)
            if match := _MOVIE_LINE.match(text, start):
                pieces.append(view[copied:start])
                movies.append(match[1].decode())
                starts.append(starts[-1] + count_lines(pieces[-1]))
                copied = searched
        text = b"".join([*pieces, view[copied:]])
        yield _MovieBlock(block.source, block.first_line, text, movies, starts)


def _split(block: _MovieBlock, width: int, roles: dict[str, int], typed: bool) -> Cells:
    cells = split_columns(block, ",", width, roles, typed)
    counts = np.diff(np.searchsorted(cells.lines, block.starts), append=len(cells.lines))
    movies = integers_if_plain(np.array(block.movies, dtype=object)[counts > 0])
    items = np.repeat(movies, counts[counts > 0])
    cells.columns["item"] = pa.array(items) if items.dtype == object else from_numpy(items)
    if block.movies[0] == _NO_MOVIE:
        cells.faults.add(cells.lines[: counts[0]], "no movie's line, such as '17:', is above it")
    return cells
