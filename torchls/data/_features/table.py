"""Features as users have them: a file, a frame, or ids with their embeddings."""

import json
import zlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from torchls.data._converting.arrays import as_array
from torchls.data._ids import Ids, distinct_ids, normalized, raw_ids
from torchls.data._reading.functions import as_table
from torchls.errors import DataError, InputError, ShapeError

if TYPE_CHECKING:
    import pyarrow as pa


class Features(NamedTuple):
    name: str  # of the argument, for messages
    ids: Ids
    columns: dict[str, "pa.Array"]

    def taken(self, rows: Tensor) -> "Features":
        index = rows.numpy()
        columns = {name: cells.take(index) for name, cells in self.columns.items()}
        return Features(self.name, distinct_ids(raw_ids(self.ids)[index]), columns)

    def checksum(self) -> str:
        checksum = zlib.crc32(json.dumps([*self.columns, *map(str, self.ids)]).encode())
        for cells in self.columns.values():
            for rows in range(0, len(cells), 2**12):
                checksum = zlib.crc32(
                    repr(cells[rows : rows + 2**12].to_pylist()).encode(), checksum
                )
        return f"{checksum:08x}"

    def require_overlap(self, ids: Ids, rated: Tensor) -> None:
        """With those of `ids` that a mask marks."""
        rows = self.ids.rows(ids)[rated]
        if not (rows >= 0).any():
            raise DataError(
                f"no id in {self.name} has a rating: they start with {self.ids[:3]}, and the "
                f"ratings' with {ids[:3]}; put the ids first, spelled as in the ratings"
            )
        lacking = ids[rated.nonzero()[:, 0][rows < 0]]
        padded = [each for each in lacking if isinstance(each, str) and each.startswith("0")]
        stripped = [each.lstrip("0") for each in padded]
        lost = ((self.ids.rows(stripped) >= 0) & (ids.rows(stripped) < 0)).nonzero()
        if 2 * len(lost) > len(padded):
            raise DataError(
                f"{self.name} has the id {stripped[lost[0]]} where the ratings have "
                f"{padded[lost[0]]!r}; read the ids as text, so that they keep their leading zeros"
            )


def read_features(name: str, source: Any) -> Features:
    import pyarrow as pa

    if isinstance(source, Features):
        return source
    if isinstance(source, tuple | list):
        return _of_embeddings(name, source)
    if isinstance(source, Tensor | np.ndarray):
        raise InputError(f"{name} needs the ids of its rows; give (ids, embeddings)")
    table = as_table(source)
    names = [each.split(":")[0] if ":token" in each else each for each in table.column_names[1:]]
    if len(set(names)) < len(names):
        raise DataError(f"{name} has several columns of the same name; rename them")
    plain = (each.combine_chunks() for each in table.columns[1:])
    columns = [
        each.dictionary_decode() if pa.types.is_dictionary(each.type) else each for each in plain
    ]
    return Features(name, _distinct(name, table.column(0)), dict(zip(names, columns, strict=True)))


def _of_embeddings(name: str, pair: tuple[Any, ...] | list[Any]) -> Features:
    import pyarrow as pa

    if len(pair) != 2:
        raise InputError(f"{name} must be a file, a frame or a pair (ids, embeddings)")
    ids, vectors = _distinct(name, pair[0]), _dense(pair[1])
    if vectors.ndim not in (1, 2) or len(vectors) != len(ids) or vectors.size == 0:
        raise ShapeError(
            f"{name} has {len(ids):,} ids and embeddings of shape {list(vectors.shape)}; "
            "give one row for each id"
        )
    with np.errstate(over="ignore"):
        flat = vectors.astype(np.float32).ravel() if vectors.dtype.kind in "biuf" else None
    if flat is None or np.isinf(flat).any():
        raise DataError(f"the embeddings in {name} must be finite numbers, or NaN for a gap")
    cells = pa.FixedSizeListArray.from_arrays(pa.array(flat), len(flat) // len(ids))
    return Features(name, ids, {"embedding": cells})


def _dense(matrix: Any) -> np.ndarray:
    if isinstance(matrix, Tensor):
        return as_array(matrix.to_dense())
    return as_array(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _distinct(name: str, raw: Any) -> Ids:
    ids = normalized(raw, f"the ids of {name}")
    distinct, counts = np.unique(ids, return_counts=True)
    if len(distinct) < len(ids):
        raise DataError(
            f"{name} has {counts.max():,} rows for the id {distinct[counts.argmax()]}; give each "
            "id one row, with several labels joined as in 'Comedy|Drama'"
        )
    return distinct_ids(ids.copy())
