"""Delimited text: a rating on each line, or a wide table with a user on each line."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrow import as_scalar, lengths
from torchls.data._converting.numbers import looks_numeric
from torchls.data._converting.options import Options
from torchls.data._converting.roles import choose_roles, naming
from torchls.data._reading.chunks import Chunk, Converter, Task, block_tasks
from torchls.data._reading.faults import Faults
from torchls.data._reading.formats.layout import Layout
from torchls.data._reading.formats.sniffing import find_layout
from torchls.data._reading.text.blocks import Block
from torchls.data._reading.text.quoting import split_line, with_whole_records
from torchls.data._reading.text.splitting import Cells, split_columns, split_rows
from torchls.data._report import Report
from torchls.errors import DataError


def delimited_tasks(
    first: Block, rest: Iterable[Block], options: Options, report: Report
) -> Iterator[Task]:
    layout = find_layout(first, options)
    report.delimiter, report.header = layout.delimiter, layout.names is not None
    blocks = chain([first.after(layout.start)], rest)
    with naming(first.source):
        if layout.is_wide(options):
            report.format = "wide"
            return _wide_tasks(blocks, layout, *_wide_columns(layout, options), options)
        roles = choose_roles(layout.top(), options, report)
    header = first.lines[layout.start - 1].as_py().encode() if layout.names else None
    heading = as_scalar(layout.names[roles["user"]] if layout.names else "")

    def split(block: Block, typed: bool) -> Cells:
        cells = split_columns(block, layout.delimiter, layout.width, roles, typed)
        users = cells.columns["user"]
        if header and pa.types.is_string(users.type) and pc.any(pc.equal(users, heading)).as_py():
            # Files joined by `cat` repeat their header.
            return split_columns(block.without(header), layout.delimiter, layout.width, roles)
        return cells

    records = with_whole_records(blocks, partial(_is_one_record, layout, roles))
    return block_tasks(records, split, options, layout.delimiter)


def _is_one_record(layout: Layout, roles: Mapping[str, int], lines: list[str]) -> bool:
    """A review may span lines. Two ratings with a stray quote each must not become one."""

    def is_rating(line: str) -> bool:
        cells = split_line(line, layout.delimiter)
        return len(cells) == layout.width and (
            "value" not in roles or looks_numeric(cells[roles["value"]])
        )

    cells = split_line("\n".join(lines), layout.delimiter)
    return (
        len(cells) == layout.width
        and not any("\n" in cells[position] for position in roles.values())
        and not (is_rating(lines[0]) and is_rating(lines[-1]))
        and not any(map(is_rating, lines[1:-1]))
    )


def _wide_columns(layout: Layout, options: Options) -> tuple[int | None, pa.Array]:
    """The users' column, and the items of the others. With no header, both count from 0."""
    user = None if layout.names is None and options.user is None else layout.user_column(options)
    if layout.names is None:
        return user, pa.array(np.arange(layout.width - (user is not None)))
    items = [name for position, name in enumerate(layout.names) if position != user]
    if repeated := [name for name, count in Counter(items).items() if count > 1]:
        raise DataError(f"two columns are headed {repeated[0]!r}; rename or drop one")
    return user, pa.array(items, pa.string())


def _wide_tasks(
    blocks: Iterable[Block], layout: Layout, user: int | None, items: pa.Array, options: Options
) -> Iterator[Task]:
    item_columns = np.array([position for position in range(layout.width) if position != user])
    converter, first_line = None, None
    for block in filter(lambda block: block.text, blocks):
        first_line = first_line or block.first_line
        faults = Faults(block)
        table = split_rows(block, layout.delimiter, layout.width, faults)
        places = table.starts[:, None] + item_columns
        rows, columns = np.nonzero(lengths(table.cells)[places])
        lines = table.lines[rows]
        numbered = pa.array(lines + (block.first_line - first_line))
        users = numbered if user is None else table.cells.take(table.starts[rows] + user)
        values = table.cells.take(places[rows, columns])
        cells = Cells({"user": users, "item": items.take(columns), "value": values}, lines, faults)
        converter = converter or Converter(cells, options, layout.delimiter)
        yield partial(_convert_observed, converter, cells)


def _convert_observed(converter: Converter, cells: Cells) -> Chunk:
    """Gaps are what a wide table is mostly made of, so they are not reported."""
    chunk = converter.convert(cells)
    chunk.empty, chunk.first_empty = 0, None
    return chunk
