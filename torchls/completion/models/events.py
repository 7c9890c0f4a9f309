"""A batch of events, by a model's row numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from torchls._core.sides import Side, other
from torchls._core.sparse_rows import SparseRows
from torchls.data.internal import among_pairs, merge_repeats

Columns = dict[str, np.ndarray]

NO_TIME = -(2**31)
# What an event has in an optional column that it came without.
DEFAULTS = {"weights": 1, "times": NO_TIME, "nanoseconds": 0}


@dataclass(frozen=True, eq=False)
class Events:
    """The columns are named as in `Ratings`: user_rows, item_rows, values and the optional ones."""

    columns: Columns

    def __len__(self) -> int:
        return len(self.columns["user_rows"])

    def __getitem__(self, chosen: np.ndarray | slice) -> "Events":
        return Events({name: column[chosen] for name, column in self.columns.items()})

    def __add__(self, later: "Events") -> "Events":
        for empty, full in [(self, later), (later, self)]:
            if not empty and empty.columns.keys() <= full.columns.keys():
                return full
        both = self.columns, later.columns
        return Events(
            {
                name: np.concatenate([self._column(name, dtype), later._column(name, dtype)])
                for name, dtype in common_dtypes(both).items()
            }
        )

    def rows(self, side: Side) -> np.ndarray:
        return self.columns[f"{side}_rows"]

    def distinct(self, side: Side) -> np.ndarray:
        return np.unique(self.rows(side)).astype(np.int64)

    def pairs(self) -> np.ndarray:
        """One number for each (user, item) pair."""
        return self.rows("user").astype(np.int64) << 32 | self.rows("item")

    def shares_pair_with(self, others: "Events") -> np.ndarray:
        return among_pairs(self.columns, others.columns)

    def without_pairs_of(self, others: "Events") -> "Events":
        return self[~self.shares_pair_with(others)] if self else self

    def distinct_pairs(self) -> "Events":
        """One event for each pair, with no columns but the user and the item."""
        pairs = np.unique(self.pairs())
        users, items = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
        return Events({"user_rows": users, "item_rows": items})

    def summed(self) -> "Events":
        """With each pair's values added up, as in training."""
        if len(self) <= 256 and len(set(self.pairs().tolist())) == len(self):  # as in most requests
            return self
        return Events(merge_repeats(self.columns, "sum").columns)

    def moments(self) -> np.ndarray:
        """Seconds in float64. An event without a time was added last, so it is the latest."""
        times = self._column("times", np.dtype(np.int32))
        return np.where(times == NO_TIME, np.inf, times + 1e-9 * self.columns.get("nanoseconds", 0))

    def in_order(self, by_time: bool = True) -> "Events":
        """By user, then by time, and then as they came."""
        if not (by_time and "times" in self.columns):
            return self.sorted_by("user")
        return self[np.lexsort((self.moments(), self.rows("user")))]

    def sorted_by(self, side: Side) -> "Events":
        return self[self.rows(side).argsort(kind="stable")]

    def grouped(self, side: Side, indices: np.ndarray) -> SparseRows:
        """A sparse row for each of these ascending row numbers, which must cover the events."""
        events = self.sorted_by(side)
        offsets = np.append(events.rows(side).searchsorted(indices), len(events))
        return sparse_rows(offsets, events.rows(other(side)), events.columns)

    def _column(self, name: str, dtype: np.dtype) -> np.ndarray:
        if name in self.columns:
            return self.columns[name]
        return np.full(len(self), DEFAULTS[name], dtype)


def common_dtypes(tables: Iterable[Columns]) -> dict[str, np.dtype]:
    """For each column that any of the tables has, a dtype that holds all its entries."""
    dtypes: dict[str, np.dtype] = {}
    for columns in tables:
        for name, column in columns.items():
            dtypes[name] = np.promote_types(dtypes.get(name, column.dtype), column.dtype)
    return dtypes


def sparse_rows(offsets: np.ndarray, partners: np.ndarray, columns: Columns) -> SparseRows:
    weights = torch.from_numpy(columns["weights"]) if "weights" in columns else None
    pattern = torch.from_numpy(offsets), torch.from_numpy(partners)
    return SparseRows(*pattern, torch.from_numpy(columns["values"]), weights)
