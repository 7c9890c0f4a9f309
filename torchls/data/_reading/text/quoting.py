"""Quotes, read so that a stray one spoils nothing beyond its own cell."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from torchls.data._converting.arrow import to_numpy
from torchls.data._reading.text.blocks import MAX_LINE_BYTES, Block

BLANKS = " "  # as a delimiter: any run of spaces and tabs
MAX_LINES_IN_CELL = 1000

_CELL_START, _CELL_END = rb"(?<![^\s,;|:])", rb"(?![^\s,;|:])"
_SECOND_QUOTES: list[tuple[re.Pattern[bytes], Any]] = [
    # A whole line that a spreadsheet took for one cell.
    (re.compile(rb'(?m)^"((?:[^"\n]++|"")++)"[,;]*$'), lambda line: line[1].replace(b'""', b'"')),
    # A cell as """007""" or "\"007\"", or as ="007", which keeps its zeros in a spreadsheet.
    (re.compile(_CELL_START + rb'"=?["\\]"([^"\n]+?)["\\]""' + _CELL_END), rb'"\1"'),
    (re.compile(_CELL_START + rb'=("[^"\n]+")' + _CELL_END), rb"\1"),
]


def split_line(line: str, delimiter: str) -> list[str]:
    """Trimmed cells. Within quotes, `""` and `\\"` are a quote; any other quote is just text."""
    if '"' not in line:
        parts = re.split(r"[ \t]+", line.strip()) if delimiter == BLANKS else line.split(delimiter)
        return [part.strip() for part in parts]
    line = line.strip() if delimiter == BLANKS else line.rstrip("\n")
    cells = []
    for match in _cell_pattern(delimiter).finditer(line):
        doubled, escaped, bare, separator = match.groups()
        if doubled is not None:
            cells.append(doubled.replace('""', '"').strip())
        else:
            cells.append((bare if escaped is None else escaped.replace('\\"', '"')).strip())
        if not separator:
            break
    return cells


def quoted_once(blocks: Iterable[Block]) -> Iterator[Block]:
    """Undo a second round of quoting, if the first lines show that the file has had one."""
    repairs = None
    for block in blocks:
        if repairs is None:
            repairs, lines = [], [line.encode() for line in block.first_lines.values()]
            for pattern, repair in _SECOND_QUOTES:
                if 2 * sum(pattern.search(line) is not None for line in lines) >= len(lines):
                    repairs.append(partial(pattern.sub, repair))
                    lines = list(map(repairs[-1], lines))
        for repair in repairs:
            block = Block(block.source, block.first_line, repair(block.text))
        yield block


def with_whole_records(
    blocks: Iterable[Block], is_one_record: Callable[[list[str]], bool]
) -> Iterator[Block]:
    """Put each record whose quoted cell spans lines on one line. Blank lines keep the numbering."""
    carried = None
    for block in blocks:
        if carried:
            block = Block(block.source, carried.first_line, carried.text + block.text)
        block, carried = _joined(block, is_one_record) if b'"' in block.text else (block, None)
        if block.text:
            yield block
    if carried:
        yield carried


def _joined(block: Block, is_one_record: Callable[[list[str]], bool]) -> tuple[Block, Block | None]:
    """The block, and the lines at its end that may belong to a record of the next one."""
    unbalanced = np.flatnonzero(to_numpy(pc.count_substring(block.lines, '"')) % 2).tolist()
    if not unbalanced:
        return block, None
    lines = block.text.decode().split("\n")[:-1]
    first = None
    for last in unbalanced:
        near = first is not None and last - first <= MAX_LINES_IN_CELL
        if near and is_one_record(parts := lines[first : last + 1]):
            lines[first : last + 1] = [" ".join(parts)] + [""] * (len(parts) - 1)
            first = None
        else:
            first = last
    whole = Block(block.source, block.first_line, "\n".join([*lines, ""]).encode())
    if first is None or len(lines) - first > MAX_LINES_IN_CELL:
        return whole, None
    tail = whole.after(first)
    if len(tail.text) > MAX_LINE_BYTES:
        return whole, None
    return Block(block.source, block.first_line, whole.text[: -len(tail.text)]), tail


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    separator = r"[ \t]+" if delimiter == BLANKS else re.escape(delimiter)
    pad = "" if delimiter == BLANKS else " *+"
    doubled, escaped = r'"((?:[^"]++|"")*+)"', r'"((?:\\"|[^"])*+)"'
    return re.compile(rf"(?:{pad}(?:{doubled}|{escaped}){pad}|(.*?))({separator}|\Z)", re.DOTALL)
