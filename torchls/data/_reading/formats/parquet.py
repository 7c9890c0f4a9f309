"""Parquet files, whose columns have types already."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrow import from_numpy
from torchls.data._converting.options import Options
from torchls.data._converting.roles import (
    SAMPLE_ROWS,
    choose_roles,
    is_wanted,
    naming,
)
from torchls.data._converting.typed import plain, sample_of, unnested
from torchls.data._reading.chunks import Converter, Task
from torchls.data._reading.faults import Faults
from torchls.data._reading.sources import Source
from torchls.data._reading.text.splitting import Cells
from torchls.data._report import Report
from torchls.errors import DataError

_BATCH_ROWS = 1 << 18

Extra = Callable[[int, int], pa.Array]  # a column that is not stored: from a row, so many entries


@dataclass
class _Rows:
    source: str
    numbers: np.ndarray
    columns: list[pa.Array]

    @property
    def size(self) -> int:
        return len(self.numbers)

    def describe(self, line: int) -> str:
        cells = ", ".join(str(column[line])[:40] for column in self.columns)
        return f"{self.source}, row {self.numbers[line]} ({cells})"

    def are_comments(self, lines: np.ndarray) -> np.ndarray:
        return np.zeros(len(lines), dtype=bool)


def parquet_tasks(source: Source, options: Options, report: Report) -> Iterator[Task]:
    report.format = "parquet"
    with _opened(source) as file, naming(source.name):
        names = file.schema_arrow.names
        if file.metadata.num_rows == 0:
            return
        extras = _range_index(file) | {
            name: partial(_constant, value) for name, value in source.partition.items()
        }
        extras = {n: extras[n] for n in extras if n not in names and is_wanted(n, options)}
        top = next(file.iter_batches(SAMPLE_ROWS, use_threads=False))
        entries = [_entries(column) for column in top.columns]
        entries += [extra(0, len(top)).to_pylist() for extra in extras.values()]
        sample = sample_of([*names, *extras], entries)
        roles = choose_roles(sample, options, report)
        chosen = {role: [*names, *extras][position] for role, position in roles.items()}
        stored = [name for name in chosen.values() if name not in extras]
        converter, row = None, 0
        for batch in file.iter_batches(_BATCH_ROWS, columns=stored, use_threads=False):
            columns, lines = unnested(
                {
                    role: extras[name](row, len(batch)) if name in extras else batch[name]
                    for role, name in chosen.items()
                }
            )
            columns = {role: plain(column, role) for role, column in columns.items()}
            cells = Cells(
                columns,
                np.arange(len(lines)),
                Faults(_Rows(source.name, row + 1 + lines, list(columns.values()))),
            )
            converter = converter or Converter(cells, options)
            row += len(batch)
            yield partial(converter.convert, cells)


def parquet_table(source: Source) -> pa.Table:
    """All of it, with a pandas index in the first column unless it only numbers the rows."""
    with _opened(source) as file:
        table = file.read()
        for name, extra in _range_index(file).items():
            return table.add_column(0, name, extra(0, len(table)))
    match (table.schema.pandas_metadata or {}).get("index_columns"):
        case [str(name)] if name.startswith("__index") and pa.types.is_integer(table[name].type):
            return table.drop_columns(name)
        case [str(name)]:
            return table.select([name, *(other for other in table.column_names if other != name)])
    return table


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    import pyarrow.parquet

    try:
        yield pyarrow.parquet.ParquetFile(source.seekable_stream(), buffer_size=1 << 20)
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise DataError(
            f"{source.name} is truncated, damaged or not Parquet ({error}); get a fresh copy"
        ) from None


def _range_index(file: Any) -> dict[str, Extra]:
    """pandas stores a named index of evenly spaced integers as a range, and in no column."""
    match (file.schema_arrow.pandas_metadata or {}).get("index_columns"):
        case [{"name": str(name), "start": int(start), "stop": int(stop), "step": int(step)}]:
            if step and len(range(start, stop, step)) == file.metadata.num_rows:
                return {
                    name: lambda row, size: from_numpy(start + step * np.arange(row, row + size))
                }
    return {}


def _constant(value: str | None, row: int, size: int) -> pa.Array:
    return pa.repeat(pa.scalar(value, pa.string()), size)


def _entries(column: pa.Array) -> list[Any]:
    """Some columns have no Python objects, such as times in an unknown zone."""
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
    with suppress(ValueError, OverflowError):
        return [] if pa.types.is_nested(column.type) else column.to_pylist()
    return []
