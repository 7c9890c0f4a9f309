"""Columns that have types already, as in Parquet, brought to the few that are converted."""

from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrow import to_numpy
from torchls.data._converting.roles import Sample
from torchls.data._ids import binary_id, normalized
from torchls.errors import DataError

_BINARY = (pa.binary(), pa.large_binary(), pa.binary_view())
_TEXT = (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.null())


def sample_of(names: list[str], columns: list[list[Any]]) -> Sample:
    """From the first entries of each column, as Python objects."""
    filled = [[entry for entry in column if not is_gap(entry)] for column in columns]
    numeric = {n for n, column in enumerate(filled) if column and all(map(_is_number, column))}
    return Sample(names, [[as_text(entry)[:200] for entry in column] for column in filled], numeric)


def is_gap(entry: Any) -> bool:
    return entry is None or (not isinstance(entry, str) and str(entry) in ("nan", "<NA>", "NaT"))


def as_text(entry: Any) -> str:
    """A whole float is the integer that a gap in its column made a float of."""
    if isinstance(entry, float) and entry.is_integer() and abs(entry) < 2**53:
        return str(int(entry))
    return str(entry).strip()


def plain(column: pa.Array, role: str) -> pa.Array:
    """Ids as int64 or strings; values and times as numbers, dates or strings."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    kind, is_id = column.type, role in ("user", "item")
    is_number = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    if is_id and (kind in _BINARY or pa.types.is_fixed_size_binary(kind)):
        encoded = column.cast(pa.binary()).dictionary_encode()
        texts = pa.array(map(binary_id, encoded.dictionary.to_pylist()), pa.string())
        return texts.take(encoded.indices)
    if kind in _TEXT:
        return column.cast(pa.string())
    if role == "time":
        return column
    if not is_id and (is_number or pa.types.is_boolean(kind)):
        return column.cast(pa.float64(), safe=False)
    if is_id and pa.types.is_floating(kind):  # as pandas leaves integers that have gaps
        gaps = np.isnan(floats := to_numpy(column))
        return pa.array(normalized(np.where(gaps, 0, floats), role), mask=gaps)
    if is_id and is_number:
        return column.cast(pa.int64() if pa.types.is_signed_integer(kind) else pa.string())
    raise DataError(f"the {role} column is of type {kind}; name another with {role}")


def unnested(columns: dict[str, pa.Array]) -> tuple[dict[str, pa.Array], np.ndarray]:
    """A row for each item, where a row has a list of them; and the row that each one is from."""
    if not _is_list(items := columns["item"]):
        return columns, np.arange(len(items))
    sizes = pc.list_value_length(items).fill_null(0)
    rows = np.repeat(np.arange(len(items)), to_numpy(sizes))
    for role, column in columns.items():
        if _is_list(column) and not pc.list_value_length(column).fill_null(0).equals(sizes):
            raise DataError(f"a row's {role}s are not as many as its items; correct or drop it")
    return {role: c.flatten() if _is_list(c) else c.take(rows) for role, c in columns.items()}, rows


def _is_list(column: pa.Array) -> bool:
    return isinstance(column, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray)


def _is_number(entry: Any) -> bool:
    return isinstance(entry, Number) and not isinstance(entry, bool)
