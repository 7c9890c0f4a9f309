"""Matrix Market coordinate files. The ids are the row and column numbers as written, from 1."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls._core.sparse_rows import MAX_ROWS
from torchls.data._converting.options import Options
from torchls.data._reading.chunks import Converter, Task
from torchls.data._reading.text.blocks import Block
from torchls.data._reading.text.quoting import BLANKS
from torchls.data._reading.text.splitting import Cells, split_columns
from torchls.data._report import Report
from torchls.errors import DataError

_BANNER = re.compile(
    rb"\s*%%?MatrixMarket\s+matrix\s+coordinate\s+(real|double|(?:unsigned-)?integer|pattern)"
    rb"\s+(general|symmetric|hermitian|skew-symmetric)\s",
    re.IGNORECASE,
)
_FIRST_NOT_COMMENT = re.compile(rb"^[ \t]*+[^%\s].*", re.MULTILINE)


def is_matrix_market(first: Block) -> bool:
    return re.match(rb"\s*%%?MatrixMarket", first.text, re.IGNORECASE) is not None


def matrix_market_tasks(
    first: Block, rest: Iterable[Block], options: Options, report: Report
) -> Iterator[Task]:
    if (banner := _BANNER.match(first.text)) is None:
        raise DataError(
            f"{first.describe(0)}: only Matrix Market coordinate files of real, integer or pattern "
            "entries can be read; load others with scipy.io.mmread and Ratings.from_dense"
        )
    field, symmetry = (word.decode().lower() for word in banner.groups())
    present = {"user": 0, "item": 1} | ({} if field == "pattern" else {"value": 2})
    roles = options.needed(present)
    report.format, report.delimiter = "matrix-market", BLANKS
    report.name_columns(roles, None)
    line, (num_rows, num_columns, declared) = _declared_size(first)
    found = 0
    for block in chain([first.after(line + 1)], rest):
        if block.text:
            cells = split_columns(block, BLANKS, len(present), roles)
            _check_positions(cells, "user", "row", num_rows)
            _check_positions(cells, "item", "column", num_columns)
            found += int((~cells.faults.dropped[cells.lines]).sum()) + cells.faults.count
            if symmetry != "general":
                _mirror(cells, negate=symmetry == "skew-symmetric")
            yield partial(Converter(cells, options).convert, cells)
    if found != declared and options.bad_lines == "error":
        raise DataError(
            f"{first.source} declares {declared:,} entries but has {found:,}, so it may be "
            "truncated; get a fresh copy, or set bad_lines to 'skip' to read what is there"
        )


def _declared_size(first: Block) -> tuple[int, list[int]]:
    """The size's line, and its rows, columns and entries. Nothing is allocated by them."""
    found = _FIRST_NOT_COMMENT.search(first.text)
    line = first.text.count(b"\n", 0, found.start()) if found else first.size - 1
    if not found or not re.fullmatch(rb"\s*(\d{1,40}\s+){2}\d{1,40}\s*", found[0]):
        raise DataError(f"{first.describe(line)}: expected the size, as 'rows columns entries'")
    size = list(map(int, found[0].split()))
    if max(size[:2]) > MAX_ROWS:
        raise DataError(
            f"{first.source} declares {size[0]:,} rows and {size[1]:,} columns, and the limit for "
            f"each is {MAX_ROWS:,}; correct line {first.first_line + line}"
        )
    return line, size


def _check_positions(cells: Cells, role: str, axis: str, size: int) -> None:
    written = cells.columns[role]
    is_number = pc.and_(pc.ascii_is_decimal(written), pc.less(pc.binary_length(written), 19))
    cells.columns[role] = pc.if_else(is_number, written, "0").cast(pa.int64())
    positions = cells.columns[role].to_numpy()
    outside = (positions < 1) | (positions > size)
    cells.faults.add(cells.lines[outside], f"the {axis} is not from 1 to the declared {size:,}")


def _mirror(cells: Cells, *, negate: bool) -> None:
    """Add the triangle that a symmetric file leaves out."""
    columns = cells.columns
    mirrored = {"user": columns["item"], "item": columns["user"]}
    if (values := columns.get("value")) is not None:
        if negate:
            signed = pc.binary_join_element_wise("-", values, "")
            values = pc.replace_substring_regex(pc.replace_substring(signed, "-+", "-"), "^--", "")
        mirrored["value"] = values
    off_diagonal = np.flatnonzero(columns["user"].to_numpy() != columns["item"].to_numpy())
    for role, column in mirrored.items():
        columns[role] = pa.concat_arrays([columns[role], column.take(off_diagonal)])
    cells.lines = np.concatenate([cells.lines, cells.lines[off_diagonal]])
