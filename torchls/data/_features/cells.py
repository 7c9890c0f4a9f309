"""The cells of a feature column as numbers, labels or vectors, whatever type they came in."""

import re

import numpy as np
import pyarrow as pa

from torchls.data._converting.numbers import infer_decimal
from torchls.data._converting.times import Times, looks_like_time

_GAPS = {"", "-", "?", "\\n", "n/a", "na", "nan", "null", "<na>", "(no genres listed)"}
_NUMBER = re.compile(
    r"[$€£¥]?\s*(?P<number>[-+]?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+|(?=\.\d))(?:\.\d*)?(?:e[-+]?\d+)?)"
    r"\s*(?P<unit>[^\W\d]{0,8}|[%$€£¥])",
    re.IGNORECASE,
)
_WRAPPING = " \t'\"[]{}"


def is_list(cells: pa.Array) -> bool:
    kinds = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(is_kind(cells.type) for is_kind in kinds)


def is_numeric(kind: pa.DataType) -> bool:
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
    return any(is_kind(kind) for is_kind in kinds)


def as_texts(cells: pa.Array) -> list[str | None]:
    """None for a gap."""
    return [_text(cell) for cell in cells.to_pylist()]


def as_labels(cells: pa.Array, separator: str | None) -> list[list[str]]:
    """Each cell's distinct labels. Without a separator, text is one label."""
    if is_list(cells):
        parts = [cell or [] for cell in cells.to_pylist()]
    elif separator is None:
        return [[] if text is None else [text] for text in as_texts(cells)]
    else:
        parts = [
            [part.strip(_WRAPPING) for part in (text or "").split(separator)]
            for text in as_texts(cells)
        ]
    return [list(dict.fromkeys(filter(None, map(_text, cell)))) for cell in parts]


def as_numbers(cells: pa.Array, unit: str = "") -> np.ndarray:
    """float64, with NaN for what is no finite number in that unit. The unit "date" is seconds."""
    if is_numeric(cells.type):
        numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif pa.types.is_duration(cells.type):
        return as_numbers(cells.cast(pa.duration("s"), safe=False).cast(pa.int64()))
    elif unit == "date":
        if not pa.types.is_temporal(cells.type):
            cells = pa.array(as_texts(cells), pa.string())
        seconds, _, faults = Times(cells, "auto").parse(cells)
        numbers = np.where(np.any([*faults.values()], axis=0), np.nan, seconds)
    else:
        texts = as_texts(cells)
        if infer_decimal(filter(None, texts), None) == ",":
            texts = [text and text.replace(".", "").replace(",", ".") for text in texts]
        numbers = np.array([_number(text, unit) for text in texts], dtype=np.float64)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def unit_of(text: str) -> str | None:
    """As "min" for "142 min", "" for "7", "date" for a date, and None for any other text."""
    if match := _NUMBER.fullmatch(text.replace(",", "")):
        return match["unit"]
    return "date" if looks_like_time(text) else None


def as_vectors(cells: pa.Array, width: int) -> np.ndarray | None:
    """[cells, width], with NaN for gaps. None unless all cells are lists of so many numbers."""
    if cells.null_count == len(cells):
        return np.full((len(cells), width), np.nan, dtype=np.float32)
    if not is_list(cells) or not is_numeric(cells.type.value_type):
        return None
    lengths = cells.value_lengths().fill_null(0).to_numpy()
    if not np.isin(lengths, (0, width)).all():
        return None
    flat = cells.flatten().cast(pa.float32(), safe=False).to_numpy(zero_copy_only=False)
    vectors = np.full((len(cells), width), np.nan, dtype=np.float32)
    vectors[lengths > 0] = np.where(np.isfinite(flat), flat, np.nan).reshape(-1, width)
    return vectors


def _text(cell: object) -> str | None:
    # A frame makes floats of the integers in a column with gaps.
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    return None if cell is None or text.lower() in _GAPS else text


def _number(text: str | None, unit: str) -> float:
    match = _NUMBER.fullmatch(text or "")
    if match is None or match["unit"] not in (unit, ""):
        return np.nan
    return float(match["number"].replace(",", ""))
