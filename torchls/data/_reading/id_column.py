"""Ids as they are written: integers where that loses nothing, and text otherwise."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrays import GrowingArray, blocks, narrowed
from torchls.data._converting.arrow import from_numpy, to_numpy
from torchls.data._converting.numbers import try_cast
from torchls.data._ids import Ids, distinct_ids, factorize_integers, integers_if_plain
from torchls.data._reading.text.scanning import Interner

IdPart = Any  # a chunk's ids: integers in NumPy, or strings in pyarrow


def id_part(cells: pa.Array) -> IdPart:
    """From int64s, or from strings that are not empty."""
    integers = _plain_integers(cells) if pa.types.is_string(cells.type) else cells
    return cells if integers is None else narrowed(to_numpy(integers))


def _plain_integers(cells: pa.Array) -> pa.Array | None:
    """pyarrow would also take 007, 0x7 and -0 for integers. Their first character tells."""
    if len(cells) == 0:
        return cells.cast(pa.int64())
    _, offsets, characters = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    if characters[int(starts[0])] > ord("9"):
        return None
    firsts = np.frombuffer(characters, np.uint8).take(starts[:-1])
    doubtful = np.flatnonzero(firsts < ord("1"))
    if firsts.max() > ord("9") or (starts[doubtful + 1] - starts[doubtful] > 1).any():
        return None
    return try_cast(cells, pa.int64())


class Numbering:
    """Gives each distinct id a code as it comes, in memory that follows the distinct ids."""

    def __init__(self) -> None:
        self._interner = Interner()

    def codes(self, part: IdPart) -> np.ndarray:
        if not isinstance(part, np.ndarray):
            return self._interner.codes(part)
        integers, places = factorize_integers(part)
        return self._interner.codes(from_numpy(integers).cast(pa.string())).take(places)

    def finish(self) -> tuple[Ids, np.ndarray]:
        """The ids in ascending order, and the row of each code."""
        texts = self._interner.texts()
        distinct = integers_if_plain(np.array(texts.to_pylist(), dtype=object))
        order = to_numpy(pc.sort_indices(texts)) if distinct.dtype == object else distinct.argsort()
        rows = np.empty(len(order), dtype=np.int32)
        rows[order] = np.arange(len(order))
        return distinct_ids(distinct[order]), rows


class IdColumn:
    """Gathers the parts of one column: as integers, until a part of text shows that it is text."""

    def __init__(self) -> None:
        self._numbers = GrowingArray(np.int32)
        self._numbering: Numbering | None = None

    def append(self, part: IdPart) -> None:
        if self._numbering is None and not isinstance(part, np.ndarray):
            self._numbering, earlier = Numbering(), self._numbers.array()
            for block in blocks(len(earlier)):
                earlier[block] = self._numbering.codes(earlier[block])
        self._numbers.append(self._numbering.codes(part) if self._numbering else part)

    def finish(self) -> tuple[Ids, np.ndarray]:
        """The distinct ids in ascending order, and the row number of every entry."""
        numbers = self._numbers.array()
        if self._numbering is None:
            distinct, rows = factorize_integers(numbers, overwrite=True)
            return distinct_ids(distinct), rows
        ids, row_of_code = self._numbering.finish()
        for block in blocks(len(numbers), 1 << 16):
            numbers[block] = row_of_code.take(numbers[block])
        return ids, numbers.astype(np.int32, copy=False)
