"""A user and then all their items on each line, as papers on recommenders share their data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from torchls.data._converting.arrow import from_numpy, lengths
from torchls.data._converting.names import usual_role
from torchls.data._converting.numbers import looks_numeric, mostly
from torchls.data._converting.options import Options
from torchls.data._converting.roles import MAX_UNNAMED_COLUMNS
from torchls.data._reading.chunks import Task, block_tasks
from torchls.data._reading.faults import Faults
from torchls.data._reading.text.blocks import COMMENT_MARKS, Block
from torchls.data._reading.text.quoting import BLANKS, split_line
from torchls.data._reading.text.splitting import Cells, split_lines
from torchls.data._report import Report

_DELIMITERS = ("::", "\t", ";", "|", ",", BLANKS)
# Such as `7 3 5`, `7: 3,5` and `7,"[3, 5]"`, where one separator stands between all the items.
_INTEGERS = re.compile(
    r'\d+(?:(?:[:,;|]\s*|\s+)"?\[?(?:\d+(?:([,;|] ?|\s+)\d+(?:\1\d+)*)?)?\]?"?)?'
)
_PUNCTUATION = bytes.maketrans(b':,;|[]"', b" " * 7)


class ListLayout(NamedTuple):
    start: int  # the first line of data
    delimiter: str | None  # None for integers with any punctuation
    counter: int | None  # the place of a cell that counts the items. At 0 it stands for the user


def find_lists(first: Block, options: Options) -> ListLayout | None:
    """Unless the format is given, the lines must differ in length as no damaged table's would."""
    is_told = options.format == "lists"
    if not is_told and (options.format != "auto" or options.item is not None):
        return None
    lines = {n: t.strip() for n, t in first.first_lines.items() if not t.startswith(COMMENT_MARKS)}
    start = min(lines, default=0)
    words = re.findall(r"[\w-]+", lines.get(start, ""))
    names_user = bool(words) and len(words[0]) > 3 and usual_role(words[0]) == "user"
    if options.header or (options.header is None and names_user):
        if len(words) > 2 and not is_told:
            return None
        lines.pop(start, None)
        start += 1
    delimiter, rows = _divided(list(lines.values()), options.delimiter)
    count = next((place for place in (0, 1) if _counts_items(rows, place)), None)
    if not is_told:
        if not _are_lists(rows, has_users=count != 0):
            return None
        if max(map(len, rows)) <= MAX_UNNAMED_COLUMNS:
            options.warn_once(
                "lists",
                f"the lines of {first.source} differ in length, so each is read as a user and then "
                "their items; set format to 'lists' to confirm that, or to 'delimited'",
            )
    return ListLayout(start, delimiter, count)


def list_tasks(
    first: Block, rest: Iterable[Block], layout: ListLayout, options: Options, report: Report
) -> Iterator[Task]:
    report.format, report.delimiter = "lists", layout.delimiter
    first = first.after(layout.start)

    def split(block: Block, typed: bool) -> Cells:
        text = block.text if layout.delimiter else block.text.translate(_PUNCTUATION)
        cells, offsets = split_lines(Block("", 0, text), layout.delimiter or BLANKS)
        starts, faults = offsets[:-1], Faults(block)
        lines = np.repeat(np.arange(block.size), np.diff(offsets))
        is_item = np.arange(len(cells)) - starts[lines] > (layout.counter or 0)
        is_item &= (lengths(cells) > 0) & ~block.are_comments(np.arange(block.size))[lines]
        lines = lines[is_item]
        if layout.counter == 0:
            users = from_numpy(lines + (block.first_line - first.first_line))
        else:
            users = cells.take(from_numpy(starts[lines]))
        return Cells({"user": users, "item": cells.filter(from_numpy(is_item))}, lines, faults)

    return block_tasks(chain([first], rest), split, options, layout.delimiter)


def _divided(lines: list[str], delimiter: str | None) -> tuple[str | None, list[list[str]]]:
    if delimiter is None and all(map(_INTEGERS.fullmatch, lines)):
        return None, [re.findall(r"\d+", line) for line in lines]
    present = (each for each in _DELIMITERS if 2 * sum(each in line for line in lines) > len(lines))
    delimiter = delimiter or next(present, BLANKS)
    rows = [split_line(line, delimiter) for line in lines]
    for row in rows:
        while len(row) > 1 and not row[-1]:
            row.pop()
    return delimiter, rows


def _counts_items(rows: list[list[str]], place: int) -> bool:
    """Users 1, 2 and 3 may have as many items by chance, so some count must come twice."""
    counts = [row[place : place + 1] for row in rows]
    agree = all(
        found == [str(len(row) - place - 1)] for found, row in zip(counts, rows, strict=True)
    )
    return agree and 1 < len(set(map(len, rows))) < len(rows)


def _are_lists(rows: list[list[str]], *, has_users: bool) -> bool:
    widths = Counter(map(len, rows))
    is_long = max(widths, default=0) > MAX_UNNAMED_COLUMNS
    if len(widths) < (2 if min(widths, default=0) > MAX_UNNAMED_COLUMNS else 3):
        return False
    if max(widths.values()) > (0.9 if is_long else 0.6) * len(rows):
        return False
    if has_users and len({row[0] for row in rows}) < 0.9 * len(rows):
        return False
    items = [item for row in rows for item in row[1:]]
    # A table with titles above its header, or with quoted cells that span lines.
    if len({looks_numeric(row[0]) for row in rows}) > 1 or any(i.startswith('"') for i in items):
        return False
    if any({"user", "item"} <= set(map(usual_role, row)) for row in rows[:10]):
        return False
    numbers = list(filter(looks_numeric, items))
    # Not ratings before a review with loose delimiters, nor a wide table without its last gaps.
    has_ratings = len(numbers) < 0.8 * len(items) and any(
        mostly([row[n] for row in rows if len(row) > n], looks_numeric) for n in (2, 3)
    )
    is_varied = 2 * sum(len(set(row[1:])) for row in rows) > len(items)
    return all(items) and all(map(str.isdigit, numbers)) and is_varied and not has_ratings
