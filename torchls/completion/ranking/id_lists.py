"""Users' lists of lists of ids, and their sparse matrices, as sparse patterns of row numbers."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls.data import Ids, Ratings
from torchls.data.internal import find_rows
from torchls.errors import ShapeError


class Pattern(NamedTuple):
    """List n has the entries `offsets[n]` up to `offsets[n + 1]`."""

    offsets: np.ndarray  # int64
    rows: np.ndarray  # of the ids; -1 where unknown
    values: np.ndarray | None = None

    def keeping(self, kept: np.ndarray) -> "Pattern":
        if kept.all():
            return self
        offsets = np.concatenate([[0], kept.cumsum()])[self.offsets]
        return Pattern(offsets, self.rows[kept], None if self.values is None else self.values[kept])


def is_collection(value: Any) -> bool:
    """Whether it holds several ids, and is not itself one."""
    if isinstance(value, int | str | bytes):
        return False
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def flat(values: Any) -> Any:
    """One value or many, as a list or as an array of one dimension."""
    if type(values) in (int, str):
        return [values]
    if type(values) is list and (not values or type(values[0]) in (int, str)):
        return values
    if isinstance(values, np.integer):
        return [int(values)]
    if isinstance(values, Ids):
        return values
    if not is_collection(values):
        return values.reshape(1) if hasattr(values, "reshape") else [values]
    if hasattr(values, "__array__"):
        return (values if isinstance(values, Tensor) else np.asarray(values)).reshape(-1)
    entries = list(values)
    nested = entries and is_collection(entries[0])
    return [each for entry in entries for each in flat(entry)] if nested else entries


def as_list(values: Any) -> list[Any]:
    """A new list, of plain Python values where they come in an array."""
    return values.tolist() if hasattr(values, "tolist") else list(values)


def is_sparse(value: Any) -> bool:
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "tocsr")


def joined(lists: Sequence[Any]) -> tuple[np.ndarray, list[Any]]:
    """Where each list starts, then the end; and all their entries."""
    plain = list(map(as_list, lists))
    offsets = np.array([0, *itertools.accumulate(map(len, plain))], dtype=np.int64)
    return offsets, list(itertools.chain.from_iterable(plain))


def of_lists(name: str, lists: Sequence[Any], ids: Ids) -> Pattern:
    offsets, entries = joined(lists)
    rows = find_rows(ids, entries)
    if rows.ndim != 1:
        raise ShapeError(f"{name} is nested too deeply; give lists of ids")
    return Pattern(offsets, rows)


def of_ratings(ratings: Ratings, ids: Ids) -> Pattern:
    """A list for each of the ratings' users."""
    grouped = ratings.table.grouped("user")
    rows = ids.rows(ratings.item_ids).numpy()[grouped.columns.numpy()]
    return Pattern(grouped.offsets.numpy(), rows)


def of_sparse(name: str, matrix: Any, ids: Ids) -> Pattern:
    """A list for each row of a SciPy or torch matrix, whose columns are the rows of `ids`."""
    if len(matrix.shape) != 2 or matrix.shape[1] != len(ids):
        raise ShapeError(
            f"the sparse matrix {name} has shape {list(matrix.shape)}, and needs two dimensions "
            f"with {len(ids):,} columns, one for each of the model's ids in their order"
        )
    grouped = Ratings.from_sparse(matrix).table.grouped("user")
    return Pattern(grouped.offsets.numpy(), grouped.columns.numpy(), grouped.values.numpy())
