"""The two-way map between raw ids and row numbers."""

import re
import uuid
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchls._core.forks import lazy
from torchls.data._converting.arrays import as_array, blocks
from torchls.errors import DataError, ShapeError, StoredFileError

RawId = int | str

_INT64 = np.iinfo(np.int64)
_FEW = 4  # ids, which Python finds sooner than NumPy
_CACHED = 1 << 16  # entries of a block that stays in the cache
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")


class Ids:
    """The distinct raw ids of users or items, in row order: `ids[row]` is that row's id.

    The ids are all 64-bit integers or all strings; a mixture, or a longer integer, makes them
    strings. An integer and its plain spelling are one id: 7 is "7", but not "007".

    Args:
        ids: distinct integers or strings, as a list, array or tensor of shape `[rows]`.

    Example:
        >>> Ids(["ann", "7"]).rows([7, "ann", "bob"])
        tensor([ 1,  0, -1])
    """

    def __init__(self, ids: Any) -> None:
        self._array = normalized(ids, "ids").copy()
        if len(set(self._array.tolist())) < len(self._array):
            raise DataError("ids must be distinct, but some are repeated")

    @classmethod
    def range(cls, count: int) -> "Ids":
        """The ids 0 to `count - 1`, each its own row number."""
        return cls._of(np.arange(count, dtype=np.int64))

    def rows(self, raw: Any) -> Tensor:
        """Row numbers of raw ids, and -1 for unknown ones: an int64 tensor of `raw`'s shape."""
        return torch.from_numpy(self._find(raw))

    def tolist(self) -> list[RawId]:
        """The ids in row order."""
        return self._array.tolist()

    def __len__(self) -> int:
        return len(self._array)

    def __iter__(self) -> Iterator[RawId]:
        return iter(self.tolist())

    def __contains__(self, raw: object) -> bool:
        return bool(self.rows(raw) >= 0)

    @overload
    def __getitem__(self, rows: int) -> RawId: ...
    @overload
    def __getitem__(self, rows: slice | list[int] | Tensor | np.ndarray) -> list[RawId]: ...
    def __getitem__(self, rows: Any) -> Any:
        return self._array[rows].tolist() if isinstance(rows, slice) else self._take(rows)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Ids):
            return NotImplemented
        if _is_text(self._array) != _is_text(other._array):
            return np.array_equal(_as_text(self._array), _as_text(other._array))
        return self is other or np.array_equal(self._array, other._array)

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self[:5]))
        return f"Ids([{shown}, ...], {len(self):,} in all)" if len(self) > 5 else f"Ids([{shown}])"

    @classmethod
    def _of(cls, distinct: np.ndarray) -> "Ids":
        """Wrap an array known to hold distinct int64s, or distinct strs as objects."""
        ids = cls.__new__(cls)
        ids._array = distinct
        return ids

    def _find(self, raw: Any) -> np.ndarray:
        """`rows` as an array. A request's few ids skip the checks that only arrays need."""
        if raw is self:
            return np.arange(len(self))
        types = set(map(type, raw)) if type(raw) is list else {object}
        if _is_text(self._array):
            if types <= {str, int}:
                return np.array([self._row_of_text.get(str(one), -1) for one in raw], np.int64)
        elif types == {int}:
            if len(raw) <= _FEW:
                return np.array([self._row_of_integer(one) for one in raw], np.int64)
            with suppress(OverflowError):
                return self._rows_of_integers(np.array(raw, np.int64))
        asked = raw._array if isinstance(raw, Ids) else as_array(raw, keep_objects=True)
        flat = normalized(asked.reshape(-1), "ids")
        if _is_text(flat) or _is_text(self._array):
            distinct, codes = _factorize(flat)
            found = [self._row_of_text.get(str(one), -1) for one in distinct.tolist()]
            return np.array(found, dtype=np.int64)[codes].reshape(asked.shape)
        return self._rows_of_integers(flat).reshape(asked.shape)

    def _find_one(self, raw: Any) -> int:
        if type(raw) is int and not _is_text(self._array):
            return self._row_of_integer(raw)
        if type(raw) is str and _is_text(self._array):
            return self._row_of_text.get(raw, -1)
        return self._find([int(raw) if isinstance(raw, np.integer) else raw]).item()

    def _take(self, rows: Any) -> Any:
        """A list of raw ids in the shape of `rows`, or one id for one row."""
        index = as_array(rows)
        taken = self._array[index if index.size else index.astype(np.int64)]
        return taken if isinstance(taken, str) else taken.tolist()

    def _extended(self, other: "Ids") -> "Ids":
        """These ids, then those of `other` that are new. Integers stay integers if they can."""
        new = other._array[self.rows(other).numpy() < 0]
        if len(new) == 0:
            return self
        if not _is_text(self._array):
            new = integers_if_plain(new)
        if _is_text(self._array) or _is_text(new):
            return Ids._of(np.concatenate([_as_text(self._array), _as_text(new)]))
        return Ids._of(np.concatenate([self._array, new]))

    def _to_tensors(self) -> dict[str, Tensor]:
        if not _is_text(self._array):
            return {"integers": torch.from_numpy(self._array)}
        encoded = [text.encode(errors="surrogatepass") for text in self._array]
        return {
            "text": torch.from_numpy(np.frombuffer(b"".join(encoded), np.uint8).copy()),
            "offsets": torch.from_numpy(np.cumsum([0, *map(len, encoded)], dtype=np.int64)),
        }

    @classmethod
    def _from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Ids":
        try:
            if "integers" in tensors:
                return cls(tensors["integers"])
            text, spans = tensors["text"].numpy().tobytes(), pairwise(tensors["offsets"].tolist())
            return cls([text[start:stop].decode(errors="surrogatepass") for start, stop in spans])
        except (KeyError, TypeError, ValueError) as error:
            raise StoredFileError(f"the stored ids are damaged ({error}); restore a copy") from None

    @lazy
    def _row_of_text(self) -> dict[str, int]:
        return {str(one): row for row, one in enumerate(self.tolist())}

    @lazy
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self._array, kind="stable")
        return self._array[order], order

    def _row_of_integer(self, asked: int) -> int:
        ascending, order = self._sorted
        place = bisect_left(ascending.data, asked)
        return order.item(place) if place < len(order) and ascending.item(place) == asked else -1

    def _rows_of_integers(self, asked: np.ndarray) -> np.ndarray:
        if len(self) == 0:
            return np.full(len(asked), -1, dtype=np.int64)
        ascending, order = self._sorted
        places = ascending[:-1].searchsorted(asked)
        return np.where(ascending[places] == asked, order[places], -1)


def encode(raw: Any, what: str) -> tuple[Ids, np.ndarray]:
    """The distinct ids in ascending order, and each entry's int32 row number among them."""
    distinct, codes = _factorize(normalized(raw, what))
    return Ids._of(distinct), codes


def integers_if_plain(ids: np.ndarray) -> np.ndarray:
    """Text ids as int64 if that loses nothing: no leading zero, sign or digit."""
    if _is_text(ids) and all(map(_PLAIN_INTEGER.fullmatch, ids)):
        numbers = list(map(int, ids))
        if not numbers or (min(numbers) >= _INT64.min and max(numbers) <= _INT64.max):
            return np.array(numbers, dtype=np.int64)
    return ids


def binary_id(raw: bytes) -> str:
    """Bytes as the text that they hold; or else as a UUID if they are 16, or in hexadecimal."""
    with suppress(UnicodeDecodeError):
        if not re.search(r"[\0-\x1f\x7f]", text := raw.decode()):
            return text
    return str(uuid.UUID(bytes=raw)) if len(raw) == 16 else raw.hex()


def _is_text(ids: np.ndarray) -> bool:
    return ids.dtype == object


def _as_text(ids: np.ndarray) -> np.ndarray:
    return ids if _is_text(ids) else ids.astype(str).astype(object)


def normalized(raw: Any, what: str) -> np.ndarray:
    """One dimension of int64, or of str objects."""
    ids = raw._array if isinstance(raw, Ids) else as_array(raw, keep_objects=True)
    if ids.ndim != 1:
        raise ShapeError(f"{what} must have one dimension, not shape {list(ids.shape)}")
    kind = ids.dtype.kind
    if len(ids) == 0 or kind == "i" or (kind == "u" and ids.max() <= _INT64.max):
        return ids.astype(np.int64, copy=False)
    if kind == "f" and _are_exact_integers(ids).all():
        return ids.astype(np.int64)
    entries = ids.tolist() if kind in "OUTu" else list(ids)
    types = set(map(type, entries))
    if types == {str}:
        return ids.astype(object, copy=False)
    if types != {int}:
        entries = [_one_id(entry, what, position) for position, entry in enumerate(entries)]
        types = set(map(type, entries))
    if types == {int} and min(entries) >= _INT64.min and max(entries) <= _INT64.max:
        return np.array(entries, dtype=np.int64)
    return np.array(list(map(str, entries)), dtype=object)


def _are_exact_integers(floats: np.ndarray) -> np.ndarray:
    return (floats == np.floor(floats)) & (abs(floats) < 2 ** (np.finfo(floats.dtype).nmant + 1))


def _one_id(entry: Any, what: str, position: int) -> RawId:
    if isinstance(entry, Tensor | np.ndarray) and entry.ndim == 0:
        entry = entry.item()
    if isinstance(entry, str | uuid.UUID):
        return str(entry)
    if isinstance(entry, bytes | bytearray | memoryview):
        return binary_id(bytes(entry))
    if isinstance(entry, int | np.integer) and not isinstance(entry, bool):
        return int(entry)
    if isinstance(entry, float | np.floating) and _are_exact_integers(np.asarray(entry)):
        return int(entry)
    raise DataError(
        f"{what}[{position}] is {entry!r}, which is no id: ids are integers or strings (a float "
        "passes only if it is whole and too small to have lost digits); convert or drop it"
    )


def _factorize(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if _is_text(ids):
        entries = ids.tolist()
        code_of = {text: code for code, text in enumerate(sorted(set(entries)))}
        codes = np.fromiter(map(code_of.__getitem__, entries), np.int32, len(entries))
        return np.array(list(code_of), dtype=object), codes
    return factorize_integers(ids)


def factorize_integers(
    ids: np.ndarray, *, overwrite: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Distinct int64s in ascending order, and int32 codes, which may `overwrite` the ids."""
    lowest, highest = (int(ids.min()), int(ids.max())) if len(ids) else (0, 0)
    codes = ids if overwrite and ids.dtype == np.int32 else np.empty(len(ids), dtype=np.int32)
    if highest - lowest > 4 * len(ids) + 1000:
        return _factorize_scattered(ids, codes), codes
    # Ids that lie close together are numbered through a table, which is quicker than hashing.
    present = np.zeros(highest - lowest + 1, dtype=bool)
    for block in blocks(len(ids), _CACHED):
        present[np.subtract(ids[block], lowest, dtype=np.int64)] = True
    if present.all():  # as when the ids count from 1
        np.subtract(ids, lowest, out=codes, casting="unsafe")
    else:
        table = np.cumsum(present, dtype=np.int32) - 1
        for block in blocks(len(ids), _CACHED):
            places = np.subtract(ids[block], lowest, dtype=np.int64)
            table.take(places, out=codes[block], mode="clip")
    return np.flatnonzero(present) + lowest, codes


def _factorize_scattered(ids: np.ndarray, codes: np.ndarray) -> np.ndarray:
    if len(ids) < _CACHED:  # too few to be worth importing pyarrow
        distinct, codes[:] = np.unique(ids, return_inverse=True)
    else:
        import pyarrow as pa

        hashed = pa.array(ids).dictionary_encode()
        distinct, rank = np.unique(hashed.dictionary.to_numpy(), return_inverse=True)
        for block in blocks(len(ids), _CACHED):
            codes[block] = rank.take(hashed.indices.to_numpy()[block])
    return distinct.astype(np.int64)
