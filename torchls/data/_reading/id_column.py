"""Ids as they are written: integers where that loses nothing, and text otherwise."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrays import GrowingArray, narrowed
from torchls.data._converting.arrow import from_numpy, to_numpy
from torchls.data._converting.numbers import try_cast
from torchls.data._ids import Ids, factorize_integers, integers_if_plain


class IdPart(NamedTuple):
    """A chunk's ids: the integers themselves, or places in `texts`."""

    numbers: np.ndarray
    texts: pa.Array | None


def id_part(cells: pa.Array) -> IdPart:
    """From int64s, or from strings that are not empty."""
    integers = _plain_integers(cells) if pa.types.is_string(cells.type) else cells
    if integers is not None:
        return IdPart(narrowed(to_numpy(integers)), None)
    encoded = cells.dictionary_encode()
    return IdPart(to_numpy(encoded.indices), encoded.dictionary)


def _plain_integers(cells: pa.Array) -> pa.Array | None:
    """pyarrow would also take 007, 0x7 and -0 for integers. Their first character tells."""
    if len(cells) == 0:
        return cells.cast(pa.int64())
    _, offsets, characters = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    firsts = np.frombuffer(characters, np.uint8).take(starts[:-1])
    doubtful = np.flatnonzero(firsts < ord("1"))
    if firsts.max() > ord("9") or (starts[doubtful + 1] - starts[doubtful] > 1).any():
        return None
    return try_cast(cells, pa.int64())


class IdColumn:
    """Gathers the parts of one column. Whether it is text is known only at the end."""

    def __init__(self) -> None:
        self._numbers = GrowingArray(np.int32)
        self._spans: list[tuple[slice, pa.Array | None]] = []

    def append(self, part: IdPart) -> None:
        start = len(self._numbers)
        self._numbers.append(part.numbers)
        self._spans.append((slice(start, len(self._numbers)), part.texts))

    def finish(self) -> tuple[Ids, np.ndarray]:
        """The distinct ids in ascending order, and the row number of every entry."""
        numbers = self._numbers.array()
        if all(texts is None for _, texts in self._spans):
            distinct, rows = factorize_integers(numbers, overwrite=True)
            return Ids._of(distinct), rows
        dictionaries = []
        for span, texts in self._spans:
            if texts is None:
                integers, numbers[span] = factorize_integers(numbers[span])
                texts = from_numpy(integers)
            dictionaries.append(texts.cast(pa.large_string()))
        distinct, row_of_entry = _merge(dictionaries)
        start = 0
        for (span, _), texts in zip(self._spans, dictionaries, strict=True):
            numbers[span] = row_of_entry[start : start + len(texts)].take(numbers[span])
            start += len(texts)
        return Ids._of(distinct), numbers.astype(np.int32, copy=False)


def _merge(dictionaries: list[pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids in order, and the row of each entry of the dictionaries laid end to end."""
    merged = pa.concat_arrays(dictionaries).dictionary_encode()
    distinct = integers_if_plain(np.array(merged.dictionary.to_pylist(), dtype=object))
    is_text = distinct.dtype == object
    order = to_numpy(pc.sort_indices(merged.dictionary)) if is_text else distinct.argsort()
    rows = np.empty(len(order), dtype=np.int32)
    rows[order] = np.arange(len(order))
    return distinct[order], rows.take(to_numpy(merged.indices))
