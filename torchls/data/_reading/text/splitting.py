"""From a block of lines to columns of trimmed cells."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchls.data._converting.arrow import from_numpy, lengths, matches, to_numpy
from torchls.data._reading.faults import Faults
from torchls.data._reading.text import scanning
from torchls.data._reading.text.blocks import Block
from torchls.data._reading.text.quoting import BLANKS, split_line

_LISTS = " (format 'lists' reads a user and then any number of items)"


@dataclass
class Cells:
    """Columns by role, and the line that each of their rows is from."""

    columns: dict[str, pa.Array]
    lines: np.ndarray
    faults: Faults

    def keep(self, chosen: np.ndarray) -> None:
        if not chosen.all():
            mask = from_numpy(chosen)
            self.columns = {role: cells.filter(mask) for role, cells in self.columns.items()}
            self.lines = self.lines[chosen]


class Rows(NamedTuple):
    """The good lines of a block: column c of line `lines[r]` is `cells[starts[r] + c]`."""

    cells: pa.Array
    starts: np.ndarray
    lines: np.ndarray


def split_columns(
    block: Block, delimiter: str, width: int, roles: Mapping[str, int], typed: bool = False
) -> Cells:
    """Blank lines are left out, and those without `width` cells are faults.

    The cells are strings, but `typed` lets a column of plain numbers come already converted.
    """
    if (regular := _split_regular(block, delimiter, width, roles, typed)) is not None:
        return _trimmed(Cells(*regular, Faults(block)), block, delimiter)
    faults = Faults(block)
    rows = split_rows(block, delimiter, width, faults)
    columns = {role: rows.cells.take(from_numpy(rows.starts + n)) for role, n in roles.items()}
    return Cells(columns, rows.lines, faults)


def split_rows(block: Block, delimiter: str, width: int, faults: Faults) -> Rows:
    """The slow way, which takes any line."""
    cells, offsets = split_lines(block, delimiter)
    starts, ends = offsets[:-1], offsets[1:]
    filled_before = np.concatenate([[0], np.cumsum(lengths(cells) > 0)])
    blank = filled_before[ends] == filled_before[starts]
    short = ~blank & (ends - starts < width)
    long = filled_before[ends] > filled_before[np.minimum(starts + width, ends)]
    faults.add(np.flatnonzero(short), f"it has fewer than the {width} cells expected{_LISTS}")
    faults.add(np.flatnonzero(long), f"it has more than the {width} cells expected{_LISTS}")
    lines = np.flatnonzero(~(blank | short | long))
    return Rows(cells, starts[lines], lines)


def split_lines(block: Block, delimiter: str) -> tuple[pa.Array, np.ndarray]:
    """All cells, trimmed, and where those of each line start, then the end."""
    lists = _split_lines(block, delimiter)
    return pc.utf8_trim_whitespace(lists.values), to_numpy(lists.offsets)


def _split_regular(
    block: Block, delimiter: str, width: int, roles: Mapping[str, int], typed: bool
) -> tuple[dict[str, pa.Array], np.ndarray] | None:
    """For blocks whose every line is blank or is strict CSV of this width."""
    text = block.text
    if delimiter == BLANKS and (b"\t" in text or b"  " in text or b"\n " in b"\n" + text):
        return None
    if scanning.AVAILABLE and b'"' not in text:
        return scanning.scan_columns(text, block.size, delimiter, width, roles, typed)
    if len(delimiter.encode()) > 1 or not _has_strict_quotes(block, delimiter):
        return None
    names = [str(position) for position in roles.values()]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 1,
                column_names=list(map(str, range(width))),
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.chunk(0) for column in table.combine_chunks().columns]
    return dict(zip(roles, columns, strict=True)), np.arange(len(table))


def _trimmed(cells: Cells, block: Block, delimiter: str) -> Cells:
    """Without blanks round the cells, and without the rows that held nothing else."""
    strings = {role: c for role, c in cells.columns.items() if pa.types.is_string(c.type)}
    pads = [pad.encode() for pad in " \t" if pad != delimiter]
    if strings and (not block.is_ascii or any(pad in block.text for pad in pads)):
        cells.columns |= {role: pc.utf8_trim_whitespace(c) for role, c in strings.items()}
    if len(strings) == len(cells.columns):
        cells.keep(np.any([lengths(column) > 0 for column in cells.columns.values()], axis=0))
    return cells


def _has_strict_quotes(block: Block, delimiter: str) -> bool:
    if b'"' not in block.text:
        return True
    separator = re.escape(delimiter)
    cell = rf'("([^"]|"")*"|[^"{separator}]*)'
    return bool(matches(block.lines, rf"{cell}({separator}{cell})*\n").all())


def _split_lines(block: Block, delimiter: str) -> pa.ListArray:
    lines, intricate = block.lines, np.zeros(0, dtype=np.int64)
    if b'"' in block.text:
        # Quotes that guard nothing can simply go. Only the other lines need Python.
        separator, pad = (r"[ \t]+", "") if delimiter == BLANKS else (re.escape(delimiter), " *")
        plain = r'[^"\s]' if delimiter == BLANKS else f'[^"{separator}]'
        cell = f'({pad}"{plain}+"{pad}|{plain}*)'
        simple = matches(lines, rf"{cell}({separator}{cell})*\n")
        intricate = np.flatnonzero(to_numpy(pc.match_substring(lines, '"')) & ~simple)
        lines = pc.replace_substring(lines, '"', "")
    if delimiter == BLANKS:
        lists = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    else:
        lists = pc.split_pattern(lines, delimiter)
    if len(intricate) == 0:
        return lists
    parsed = [split_line(line, delimiter) for line in block.lines.take(intricate).to_pylist()]
    order = np.arange(len(lists))
    order[intricate] = len(lists) + np.arange(len(intricate))
    return pa.concat_arrays([lists, pa.array(parsed, lists.type)]).take(order)
