"""The native scanner, which is the quickest way through a block where it was built."""

import secrets
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrow import from_numpy, to_numpy

try:
    from torchls.data._reading.text._scan import new_numbering, number, scan, survey
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = True

_KIND_OF_ROLE = {"user": "i", "item": "i", "value": "v", "time": "t", "weight": "v"}
_DTYPES = {"i": np.int64, "v": np.float32, "t": np.int64, "s": np.int32}


class Interner:
    """Numbers distinct texts from 0, in the order in which they first come."""

    def __init__(self) -> None:
        self._native = new_numbering(secrets.randbits(64)) if AVAILABLE else None
        self._code_of: dict[str, int] = {}
        self._distinct: list[pa.Array] = []

    def codes(self, cells: pa.Array) -> np.ndarray:
        """For strings with no nulls."""
        if self._native is None or len(cells) == 0:
            encoded, known = cells.dictionary_encode(), self._code_of
            codes = [known.setdefault(text, len(known)) for text in encoded.dictionary.to_pylist()]
            return np.array(codes, dtype=np.int32).take(to_numpy(encoded.indices))
        _, offsets, characters = cells.buffers()
        offsets = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
        found, firsts = np.empty(len(cells), np.int32), np.empty(len(cells), np.int32)
        if new := number(self._native, characters, len(cells), offsets, found, firsts):
            self._distinct.append(cells.take(from_numpy(firsts[:new])).cast(pa.large_string()))
        return found

    def texts(self) -> pa.Array:
        """In the order of their codes."""
        if self._distinct:
            return pa.concat_arrays(self._distinct)
        return pa.array(list(self._code_of), pa.large_string())


def survey_text(text: bytes) -> tuple[int, bool]:
    """The number of line feeds, and whether the text is ASCII."""
    return survey(text) if AVAILABLE else (count_lines(text), text.isascii())


def count_lines(text: bytes | memoryview) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def scan_columns(
    text: bytes, size: int, delimiter: str, width: int, roles: Mapping[str, int], typed: bool
) -> tuple[dict[str, pa.Array], np.ndarray] | None:
    """Columns and their lines from `size` lines with no quotes, or None if one has another width.

    If `typed`, a column comes as numbers where all its cells are plain ones.
    """
    kinds = ["-"] * width
    for role, position in roles.items():
        kinds[position] = _KIND_OF_ROLE[role] if typed else "s"
    while True:
        lines = np.empty(size, dtype=np.int64)
        outputs = {n: _outputs(text, size, kinds[n]) for n in sorted(roles.values())}
        flat = [lines, *(array for arrays in outputs.values() for array in arrays)]
        rows = scan(text, delimiter.encode(), "".join(kinds).encode(), size, flat)
        if rows >= 0:
            return {role: _column(rows, *outputs[n]) for role, n in roles.items()}, lines[:rows]
        if rows == -1:
            return None
        kinds[-2 - rows] = "s"


def _outputs(text: bytes, size: int, kind: str) -> list[np.ndarray]:
    entries = np.empty(size + 1, dtype=_DTYPES[kind])
    return [entries, np.empty(len(text) + 16, dtype=np.uint8)] if kind == "s" else [entries]


def _column(rows: int, entries: np.ndarray, characters: np.ndarray | None = None) -> pa.Array:
    if characters is None:
        return from_numpy(entries[:rows])
    return pa.StringArray.from_buffers(rows, pa.py_buffer(entries), pa.py_buffer(characters))
