"""Any table with ids in its first column, from a file or a frame."""

import os
import re
from collections.abc import Iterator
from contextlib import closing
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrays import as_array
from torchls.data._converting.arrow import lengths
from torchls.data._converting.frames import index_levels, named_columns
from torchls.data._converting.names import plain_name, usual_role
from torchls.data._converting.numbers import looks_numeric, mostly
from torchls.data._converting.options import Options
from torchls.data._converting.roles import naming
from torchls.data._converting.typed import is_gap
from torchls.data._ids import integers_if_plain, normalized
from torchls.data._reading.faults import Faults
from torchls.data._reading.formats.json_records import is_json, json_columns
from torchls.data._reading.formats.layout import Layout
from torchls.data._reading.formats.parquet import parquet_table
from torchls.data._reading.formats.sniffing import find_layout
from torchls.data._reading.sources import TABLES, Source, open_sources
from torchls.data._reading.text.blocks import Text
from torchls.data._reading.text.quoting import quoted_once, split_line, with_whole_records
from torchls.data._reading.text.splitting import split_rows
from torchls.errors import DataError, ShapeError

_ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|key|code))|.*[a-z](Id|ID)")
_USUAL_HEADINGS = re.compile(r"name|title|genres?|categor(y|ies)|tags?|type|brand|gender|country")


def read_table(source: Any, encoding: str | None = None) -> pa.Table:
    """The ids come as int64 or as strings, as they would in ratings from the same source.

    The other cells of a text file are strings, and null where they are empty. With no header, the
    columns are named by their positions from 0.
    """
    if not isinstance(source, str | os.PathLike):
        return _of_frame(source)
    with closing(open_sources(source, TABLES)) as sources:
        tables = [table for one in sources for table in _tables(one, encoding)]
    if not any(tables):
        raise DataError(f"{source} holds no rows; check that it is the right file")
    with naming(str(source)):
        try:
            table = pa.concat_tables(tables, promote_options="permissive")
        except pa.ArrowException as error:
            raise DataError(f"its parts have different columns ({error})") from None
        ids = integers_if_plain(normalized(table.column(0), table.column_names[0]))
    return table.set_column(0, table.column_names[0], pa.array(ids))


def _tables(source: Source, encoding: str | None) -> Iterator[pa.Table]:
    if source.head.startswith(b"PAR1"):
        yield parquet_table(source)
        return
    if is_json(text := Text(source, encoding)):
        yield _of_records(json_columns(source.name, text))
        return
    if (first := next(blocks := quoted_once(text.blocks()), None)) is None:
        return
    layout = find_layout(first, Options(header=False, delimiter="\t" if source.is_sheet else None))
    has_header = _has_header(layout.sample)
    names = layout.sample[0] if has_header else list(map(str, range(layout.width)))
    blocks = chain([first.after(layout.start + has_header)], blocks)
    for block in with_whole_records(blocks, lambda lines: _is_one_record(layout, lines)):
        rows = split_rows(block, layout.delimiter, layout.width, faults := Faults(block))
        columns = [rows.cells.take(rows.starts + n) for n in range(layout.width)]
        faults.add(rows.lines[lengths(columns[0]) == 0], "the id is empty")
        if faults.count:
            raise DataError(f"{faults.describe_first()}; correct it")
        yield pa.table([pc.if_else(pc.equal(c, ""), None, c) for c in columns], names)


def _has_header(rows: list[list[str]]) -> bool:
    """Usual names say so, and so does a word above ids that have digits, or above numbers."""
    if not rows or any(character.isdigit() for character in rows[0][0]):
        return False
    first, *body = rows
    if not first[0] or usual_role(first[0]) in ("user", "item") or _ID_NAME.fullmatch(first[0]):
        return True
    return (
        any(_USUAL_HEADINGS.fullmatch(plain_name(name)) for name in first)
        or mostly([row[0] for row in body], lambda cell: any(map(str.isdigit, cell)))
        or any(
            name and not looks_numeric(name) and mostly(list(filter(None, cells)), looks_numeric)
            for name, *cells in zip(*rows, strict=True)
        )
    )


def _is_one_record(layout: Layout, lines: list[str]) -> bool:
    whole, *ends = (
        split_line(t, layout.delimiter) for t in ("\n".join(lines), lines[0], lines[-1])
    )
    return len(whole) == layout.width and any(len(end) != layout.width for end in ends)


def _of_records(columns: dict[str, list[Any]]) -> pa.Table:
    """Keys have no order, so the ids are the first with a usual name for them."""
    named = [key for key in columns if key == "id" or usual_role(key) in ("user", "item")]
    first = [key for key in named if plain_name(key) != "title"][:1]
    return _of_frame({key: columns[key] for key in first} | columns) if columns else pa.table({})


def _of_frame(frame: Any) -> pa.Table:
    names, columns = named_columns(frame)
    index_names, levels = index_levels(frame)
    if not levels and hasattr(frame, "iloc") and not _starts_with_ids(frame, names):
        index_names, levels = ["id"], [frame.index]
    if levels and index_names[0] in names:  # set_index(..., drop=False)
        del columns[names.index(index_names[0])], names[names.index(index_names[0])]
    names, columns = [*index_names, *names], [*levels, *columns]
    if len({len(column) for column in columns}) != 1:
        raise ShapeError("the frame needs a column of ids, and columns of equal length")
    ids = pa.array(normalized(columns[0], names[0] or "index"))
    return pa.table([ids, *map(_as_arrow, columns[1:])], names)


def _starts_with_ids(frame: Any, names: list[str]) -> bool:
    """Whole numbers in an index with no name may be ids, or what a filter left of row numbers."""
    if not names or frame.dtypes.iloc[0].kind == "f":
        return bool(names) and bool((frame.iloc[:, 0] % 1 == 0).all())
    if usual_role(names[0]) in ("user", "item") and plain_name(names[0]) != "title":
        return True
    is_default = np.array_equal(frame.index, np.arange(len(frame)))
    return is_default or _ID_NAME.fullmatch(names[0]) is not None


def _as_arrow(column: Any) -> Any:
    """A column of mixed objects becomes text."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if hasattr(column, "to_arrow"):
        return column.to_arrow()
    if hasattr(column, "detach") or getattr(column, "ndim", 1) > 1:
        column = as_array(column).tolist()
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(map(_as_text, column), pa.string())


def _as_text(entry: Any) -> str | None:
    if isinstance(entry, list | tuple | set | np.ndarray):
        return "|".join(map(str, entry))
    return None if is_gap(entry) else str(entry)
