"""Parquet files, whose columns have types already."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrow import to_numpy
from torchls.data._converting.options import Options
from torchls.data._converting.roles import naming, roles_by_name
from torchls.data._ids import normalized
from torchls.data._reading.chunks import Converter, Task
from torchls.data._reading.faults import Faults
from torchls.data._reading.sources import Source
from torchls.data._reading.text.splitting import Cells
from torchls.data._report import Report
from torchls.errors import DataError

_BATCH_ROWS = 1 << 18


@dataclass
class _Rows:
    source: str
    first_row: int
    batch: pa.RecordBatch

    @property
    def size(self) -> int:
        return len(self.batch)

    def describe(self, line: int) -> str:
        cells = ", ".join(str(column[line])[:40] for column in self.batch.columns)
        return f"{self.source}, row {self.first_row + line} ({cells})"

    def are_comments(self, lines: np.ndarray) -> np.ndarray:
        return np.zeros(len(lines), dtype=bool)


def parquet_tasks(source: Source, options: Options, report: Report) -> Iterator[Task]:
    import pyarrow.parquet

    report.format = "parquet"
    try:
        file = pyarrow.parquet.ParquetFile(source.seekable_stream())
        names = _choose_columns(source.name, file.schema_arrow, options, report)
        batches = file.iter_batches(_BATCH_ROWS, columns=list(names.values()), use_threads=False)
        yield from _batch_tasks(source.name, batches, names, options)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise DataError(
            f"{source.name} is truncated, damaged or not Parquet ({error}); get a fresh copy"
        ) from None


def _choose_columns(
    source: str, schema: pa.Schema, options: Options, report: Report
) -> dict[str, str]:
    kinds = [] if options.pairs_only else schema.types
    numeric = {position for position, kind in enumerate(kinds) if _is_number(kind)}
    with naming(source):
        roles = options.needed(roles_by_name(schema.names, numeric, options.chosen_columns()))
    report.name_columns(roles, schema.names)
    return {role: schema.names[position] for role, position in roles.items()}


def _batch_tasks(
    source: str, batches: Iterable[pa.RecordBatch], names: dict[str, str], options: Options
) -> Iterator[Task]:
    converter, row = None, 1
    for batch in batches:
        columns = {role: _plain(batch[name], role, source) for role, name in names.items()}
        cells = Cells(columns, np.arange(len(batch)), Faults(_Rows(source, row, batch)))
        converter = converter or Converter(cells, options)
        row += len(batch)
        yield partial(converter.convert, cells)


def _plain(column: pa.Array, role: str, source: str) -> pa.Array:
    """Ids as int64 or strings; values and times as numbers, dates or strings."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind, is_id = column.type, role in ("user", "item")
    if role == "time" and not _is_text(kind):
        return column
    if role in ("value", "weight") and (_is_number(kind) or pa.types.is_boolean(kind)):
        return column.cast(pa.float64(), safe=False)
    if _is_text(kind) or pa.types.is_null(kind):
        return column.cast(pa.string())
    if is_id and pa.types.is_floating(kind):  # as pandas leaves integers that have gaps
        gaps = np.isnan(floats := to_numpy(column))
        with naming(source):
            return pa.array(normalized(np.where(gaps, 0, floats), role), mask=gaps)
    if is_id and _is_number(kind):
        return column.cast(pa.int64() if pa.types.is_signed_integer(kind) else pa.string())
    raise DataError(f"{source}: the {role} column is of type {kind}; name another with {role}")


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary())
