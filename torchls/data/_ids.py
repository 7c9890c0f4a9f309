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
from torchls._core.growing import appended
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

    # The result of `extend_ids` looks its first ids up in `_base`, and the rest in `_added`, by
    # their text. Later extensions may add to that same dict, with rows beyond these ids' last.
    _base: "Ids | None" = None
    _added: dict[str, int]

    def __init__(self, ids: Any) -> None:
        self._array = normalized(ids, "ids").copy()
        if len(set(self._array.tolist())) < len(self._array):
            raise DataError("ids must be distinct, but some are repeated")

    @classmethod
    def range(cls, count: int) -> "Ids":
        """The ids 0 to `count - 1`, each its own row number."""
        return distinct_ids(np.arange(count, dtype=np.int64))

    def rows(self, raw: Any) -> Tensor:
        """Row numbers of raw ids, and -1 for unknown ones: an int64 tensor of `raw`'s shape."""
        return torch.from_numpy(find_rows(self, raw))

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
        if isinstance(rows, slice):
            return self._array[rows].tolist()
        index = as_array(rows)
        taken = self._array[index if index.size else index.astype(np.int64)]
        return taken if isinstance(taken, str) else taken.tolist()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Ids):
            return NotImplemented
        if _is_text(self._array) != _is_text(other._array):
            return np.array_equal(_as_text(self._array), _as_text(other._array))
        return self is other or np.array_equal(self._array, other._array)

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self[:5]))
        return f"Ids([{shown}, ...], {len(self):,} in all)" if len(self) > 5 else f"Ids([{shown}])"

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"_array": self._array}

    @lazy
    def _row_of_text(self) -> dict[str, int]:
        return _rows_by_text(self._array, 0)

    @lazy
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The integers that `_base` does not hold in ascending order, and their rows."""
        start = 0 if self._base is None else len(self._base)
        order = np.argsort(self._array[start:], kind="stable") + start
        return self._array[order], order


def distinct_ids(distinct: np.ndarray) -> Ids:
    """Wrap an array known to hold distinct int64s, or distinct strs as objects."""
    ids = Ids.__new__(Ids)
    ids._array = distinct
    return ids


def raw_ids(ids: Ids) -> np.ndarray:
    """In row order, as int64 or as str objects. It is no copy, so leave it as it is."""
    return ids._array


def find_rows(ids: Ids, raw: Any) -> np.ndarray:
    """`ids.rows` as an array. A request's few ids skip the checks that only arrays need."""
    if raw is ids:
        return np.arange(len(ids))
    types = set(map(type, raw)) if type(raw) is list else {object}
    if _is_text(ids._array):
        if types <= {str, int}:
            return np.array(_rows_of_texts(ids, raw), np.int64)
    elif types == {int}:
        if len(raw) <= _FEW:
            return np.array([_row_of_integer(ids, one) for one in raw], np.int64)
        with suppress(OverflowError):
            return _rows_of_integers(ids, np.array(raw, np.int64))
    asked = raw._array if isinstance(raw, Ids) else as_array(raw, keep_objects=True)
    flat = normalized(asked.reshape(-1), "ids")
    if _is_text(flat) or _is_text(ids._array):
        distinct, codes = _factorize(flat)
        found = _rows_of_texts(ids, distinct.tolist())
        return np.array(found, dtype=np.int64)[codes].reshape(asked.shape)
    return _rows_of_integers(ids, flat).reshape(asked.shape)


def find_row(ids: Ids, raw: Any) -> int:
    """The row of one id, or -1."""
    if type(raw) is int and not _is_text(ids._array):
        return _row_of_integer(ids, raw)
    if type(raw) is str and _is_text(ids._array):
        if ids._base is None:
            return ids._row_of_text.get(raw, -1)
        return _rows_of_texts(ids, [raw])[0]
    return find_rows(ids, [int(raw) if isinstance(raw, np.integer) else raw]).item()


def among_ids(ids: Ids, raw: Any, what: str) -> np.ndarray:
    """A mask of the rows of one raw id or many. They may be unknown, but not of another kind."""
    asked = normalized(as_array(raw, keep_objects=True).reshape(-1), what)
    if len(ids) and len(asked) and _is_text(asked) != _is_text(ids._array):
        if _is_text(asked):
            can_match = not _is_text(integers_if_plain(asked))
        else:
            can_match = any(map(_PLAIN_INTEGER.fullmatch, ids._array))
        if not can_match:
            kind = "text" if _is_text(ids._array) else "integers"
            raise DataError(
                f"the {what} of these ratings are {kind}, such as {ids[0]!r}, and some of those "
                "asked for are not; give raw ids as the ratings spell them"
            )
    rows, mask = find_rows(ids, asked), np.zeros(len(ids), dtype=bool)
    mask[rows[rows >= 0]] = True
    return mask


def extend_ids(ids: Ids, other: Ids) -> Ids:
    """These ids, then those of `other` that are new, in amortized time proportional to `other`.

    Integers stay integers if they can. `ids` does not change.
    """
    old, new = ids._array, other._array[find_rows(ids, other) < 0]
    if len(new) == 0:
        return ids
    new = _as_text(new) if _is_text(old) else integers_if_plain(new)
    if _is_text(new) and not _is_text(old):
        return distinct_ids(np.concatenate([_as_text(old), new]))
    extended, base = distinct_ids(appended(old, new)), ids if ids._base is None else ids._base
    if len(extended) - len(base) > len(base) // 8:  # enough to pay for a new lookup of them all
        return extended
    extended._base = base
    # Only one extension of an array grows in place, so only that one may add to its dict.
    if base is not ids and np.may_share_memory(old, extended._array):
        extended._added = ids._added
        extended._added.update(_rows_by_text(extended._array, len(old)))
    else:
        extended._added = _rows_by_text(extended._array, len(base))
    return extended


def ids_to_tensors(ids: Ids) -> dict[str, Tensor]:
    if not _is_text(ids._array):
        return {"integers": torch.from_numpy(ids._array)}
    encoded = [text.encode(errors="surrogatepass") for text in ids._array]
    return {
        "text": torch.from_numpy(np.frombuffer(b"".join(encoded), np.uint8).copy()),
        "offsets": torch.from_numpy(np.cumsum([0, *map(len, encoded)], dtype=np.int64)),
    }


def ids_from_tensors(tensors: Mapping[str, Tensor]) -> Ids:
    try:
        if "integers" in tensors:
            return Ids(tensors["integers"])
        text, spans = tensors["text"].numpy().tobytes(), pairwise(tensors["offsets"].tolist())
        return Ids([text[start:stop].decode(errors="surrogatepass") for start, stop in spans])
    except (KeyError, TypeError, ValueError) as error:
        raise StoredFileError(f"the stored ids are damaged ({error}); restore a copy") from None


def _rows_by_text(array: np.ndarray, start: int) -> dict[str, int]:
    return {str(one): row for row, one in enumerate(array[start:].tolist(), start)}


def _added_row(ids: Ids, asked: RawId) -> int:
    row = ids._added.get(str(asked), -1)
    return row if row < len(ids._array) else -1


def _rows_of_texts(ids: Ids, asked: list[RawId]) -> list[int]:
    if ids._base is None:
        row_of_text = ids._row_of_text
        return [row_of_text.get(str(one), -1) for one in asked]
    rows = _rows_of_texts(ids._base, asked)
    return [row if row >= 0 else _added_row(ids, one) for one, row in zip(asked, rows, strict=True)]


def _row_of_integer(ids: Ids, asked: int) -> int:
    if ids._base is not None:
        row = _row_of_integer(ids._base, asked)
        return row if row >= 0 else _added_row(ids, asked)
    ascending, order = ids._sorted
    place = bisect_left(ascending.data, asked)
    return order.item(place) if place < len(order) and ascending.item(place) == asked else -1


def _rows_of_integers(ids: Ids, asked: np.ndarray) -> np.ndarray:
    if ids._base is None:
        return _search(*ids._sorted, asked)
    rows = _rows_of_integers(ids._base, asked)
    missing = (rows < 0).nonzero()[0]
    if len(missing) > _FEW + len(ids._added) // 16:  # enough to pay for sorting the added ids
        rows[missing] = _search(*ids._sorted, asked[missing])
    elif len(missing):
        rows[missing] = [_added_row(ids, one) for one in asked[missing].tolist()]
    return rows


def _search(ascending: np.ndarray, rows: np.ndarray, asked: np.ndarray) -> np.ndarray:
    if len(rows) == 0:
        return np.full(len(asked), -1, dtype=np.int64)
    places = ascending[:-1].searchsorted(asked)
    return np.where(ascending[places] == asked, rows[places], -1)


def encode(raw: Any, what: str) -> tuple[Ids, np.ndarray]:
    """The distinct ids in ascending order, and each entry's int32 row number among them."""
    distinct, codes = _factorize(normalized(raw, what))
    return distinct_ids(distinct), codes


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
    return ids.dtype.hasobject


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
