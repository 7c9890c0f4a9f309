"""Ratings in memory: who rated what, how, and when."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls._core.sparse_rows import SparseRows, group
from torchls.data import _splits
from torchls.data._converting.arrays import as_array, as_values, as_weights
from torchls.data._converting.matrices import (
    Entries,
    dense_entries,
    ids_of_labels,
    labelled_matrix,
    sparse_entries,
)
from torchls.data._converting.moments import as_times
from torchls.data._converting.options import ROLES, Column, Options
from torchls.data._ids import Ids, encode
from torchls.data._repeats import Merged, merge_repeats, report_repeats, way_to_merge
from torchls.data._report import Report
from torchls.data._summary import Summary, checksum, summarize
from torchls.errors import DataError, InputError, ShapeError

# The attributes that have an entry for each rating. All but the first three may be None.
COLUMNS = ("user_rows", "item_rows", "values", "weights", "_times", "_nanoseconds")
# What is known of all the ratings. Splits and prepared files keep these.
MARKS = ("_has_values", "_are_counts", "_are_distinct")


class Ratings:
    """The observed entries of a users x items matrix, at 12 bytes a rating.

    The order of the ratings is kept, and so are repeated pairs, each as an observation of its own.
    Users and items are numbered in ascending order of id. There can be 2^31 - 1 of each.

    Args:
        users: raw ids, integers or strings, as a list, array or tensor of shape `[n]`.
        items: likewise.
        values: finite numbers `[n]`; 0 and negative numbers are ratings like any other. They are
            held as float32 unless they come as a float64 array or tensor. None counts each as 1.
        times: seconds since 1970, or dates, `[n]`.
        weights: how much each rating counts in training, `[n]`: 2 as if it came twice, and 0 not
            at all. They are held in the dtype of the values.

    Attributes:
        user_rows, item_rows: int32 CPU tensors `[n]` of row numbers.
        values: CPU tensor `[n]`.
        weights: likewise, or None.
        user_ids, item_ids: the `Ids` that turn row numbers into raw ids and back.

    Example:
        >>> ratings = Ratings(["ann", "ann", "bob"], [10, 20, 10], [5, 3, 4])
        >>> len(ratings), ratings.num_users, ratings.user_ids[ratings.user_rows]
        (3, 2, ['ann', 'ann', 'bob'])
    """

    user_rows: Tensor
    item_rows: Tensor
    values: Tensor
    weights: Tensor | None = None
    user_ids: Ids
    item_ids: Ids
    _times: Tensor | None  # int32 where they fit
    _nanoseconds: Tensor | None = None  # int32, past each of the times, if some are not whole
    _has_values: bool
    _are_counts = False  # the values are counts or quantities
    _are_distinct = False  # no pair is repeated; False also where nobody has looked
    _report: Report | None = None

    def __init__(
        self, users: Any, items: Any, values: Any = None, times: Any = None, weights: Any = None
    ) -> None:
        user_ids, user_rows = encode(users, "users")
        item_ids, item_rows = encode(items, "items")
        values = None if values is None else as_values(values)
        columns = {
            "user_rows": user_rows,
            "item_rows": item_rows,
            "values": values,
            "weights": None if weights is None else as_weights(weights, values),
            **({} if times is None else as_times(times)),
        }
        for name, column in columns.items():
            if column is not None and column.shape != user_rows.shape:
                raise ShapeError(
                    f"{name.strip('_').replace('_row', '')} has shape {list(column.shape)} but "
                    f"users has {list(user_rows.shape)}; give one entry per rating"
                )
        self._hold(user_ids, item_ids, columns)

    @staticmethod
    def from_frame(
        frame: Any,
        user: Column | None = None,
        item: Column | None = None,
        value: Column | None = None,
        *,
        time: Column | None = None,
        weight: Column | None = None,
        events: Mapping[Any, float] | str | None = None,
        repeats: str = "auto",
        time_unit: str = "auto",
        date_order: str = "auto",
        format: str = "auto",
    ) -> "Ratings":
        """The rows of a pandas or Polars frame, a pyarrow table or a dict of columns.

        Columns, and the levels of a pandas index, are chosen and read as by `read_ratings`, which
        describes the options. A gap is an error. `repeats="auto"` adds up counts and keeps the
        latest rating by time; with neither counts nor timed ratings it keeps every row. A pandas
        pivot table, or any frame with `format="wide"`, has a row for each user.
        """
        options = Options(**{name: option for name, option in locals().items() if name != "frame"})
        from torchls.data._converting import doubts, frames

        if (table := frames.as_pivot_table(frame, options)) is not None:
            return Ratings._from_labelled(*table)
        columns, times = frames.frame_columns(frame, options, report := Report("frame"))
        ratings = Ratings(*map(columns.get, ROLES))
        ratings = ratings._with(ratings._columns() | times)
        ratings._are_counts = report.counts or repeats == "sum"
        doubts.warn_of_odd_ids(
            "the frame", ratings.user_ids, ratings.item_ids, guessed=report.guessed
        )
        if repeats == "auto" and not (report.counts or (times and ratings._has_values)):
            return ratings
        how = way_to_merge(repeats, adds_up=report.counts, has_times=bool(times))
        return ratings._after_merging(
            merge_repeats(ratings._columns(), how), "the frame", how, repeats
        )

    @staticmethod
    def from_dense(X: Any, mask: Any = None) -> "Ratings":
        """The entries of `X [users, items]` that are not NaN and, given a `mask`, are True in it.

        The ids are the row and column numbers, or the labels of a pandas frame, including those of
        empty rows and columns.
        """
        if hasattr(X, "iloc") and X.ndim == 2:
            matrix, users, items = labelled_matrix(X)
            is_turned = mask is not None and users.name != X.index.name
            return Ratings._from_labelled(
                matrix, users, items, as_array(mask).T if is_turned else mask
            )
        return Ratings._from_entries(dense_entries(X, mask))

    @staticmethod
    def from_sparse(matrix: Any) -> "Ratings":
        """The stored entries, zeros too, of a sparse torch or SciPy matrix `[users, items]`.

        The ids are the row and column numbers. Repeated entries add up, as in those libraries.
        """
        return Ratings._from_entries(sparse_entries(matrix))

    @property
    def num_users(self) -> int:
        """The number of user ids. In a split, some may have no ratings."""
        return len(self.user_ids)

    @property
    def num_items(self) -> int:
        """The number of item ids. In a split, some may have no ratings."""
        return len(self.item_ids)

    @property
    def times(self) -> Tensor | None:
        """Whole seconds since 1970 as an int64 tensor `[n]`, or None. Splits see any fractions."""
        return None if self._times is None else self._times.long()

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        counts = f"{len(self):,} ratings, {self.num_users:,} users, {self.num_items:,} items"
        return f"{type(self).__name__}({counts})"

    def split(self, fraction: float = 0.1, seed: int = 0) -> tuple["Ratings", "Ratings"]:
        """(train, test), with `fraction` of the ratings drawn at random for the test.

        Like all splits, both parts keep the order of the ratings and share these ids and row
        numbers. Neither is empty.
        """
        return self._divide(_splits.at_random(len(self), fraction, seed))

    def split_by_time(self, fraction: float = 0.1) -> tuple["Ratings", "Ratings"]:
        """(train, test), with the latest `fraction` as the test. Ties go by the ratings' order."""
        if self._times is None:
            reason = (self._report and self._report.time_problem) or "name their column with time"
            raise DataError(f"these ratings have no times to split by: {reason}")
        return self._divide(_splits.latest(self._order_of_time(), fraction))

    def split_last(self, count: int = 1) -> tuple["Ratings", "Ratings"]:
        """(train, test), with each user's last `count` ratings as the test.

        Last means by time, then by the ratings' order. Users with `count` ratings or fewer stay
        wholly in the training part.
        """
        times = self._order_of_time()
        return self._divide(_splits.last_of_each(self.user_rows.numpy(), times, count))

    def folds(self, count: int = 5, *, seed: int = 0) -> Iterator[tuple["Ratings", "Ratings"]]:
        """`count` random (train, test) pairs, made one at a time. Each rating is tested once."""
        numbers = _splits.fold_numbers(len(self), count, seed)
        return (self._divide(numbers == fold) for fold in range(count))

    def hold_out(self, pairs: tuple[Any, Any]) -> tuple["Ratings", "Ratings"]:
        """(train, test), with the ratings of the given pairs as the test.

        Args:
            pairs: (users, items), raw ids of shape `[m]` each, as `read_pairs` gives them for a
                probe file. Every pair must have a rating.
        """
        if not isinstance(pairs, tuple | list) or len(pairs) != 2:
            raise ShapeError("pairs must be (users, items), as read_pairs gives them")
        users, items = self.user_ids.rows(pairs[0]), self.item_ids.rows(pairs[1])
        if users.ndim != 1 or users.shape != items.shape or len(users) == 0:
            raise ShapeError(
                "the pairs' users and items must both have shape [m] with m > 0, "
                f"not {list(users.shape)} and {list(items.shape)}"
            )
        rows = (self.user_rows.numpy(), self.item_rows.numpy())
        held, found = _splits.among_pairs(rows, (users.numpy(), items.numpy()))
        if not found.all():
            user, item = (list(side)[found.argmin()] for side in pairs)
            raise DataError(
                f"{np.count_nonzero(~found):,} of the {len(found):,} pairs to hold out have no "
                f"rating, first user {user} with item {item}; check that both are of one data set"
            )
        return self._divide(held)

    @staticmethod
    def _from_columns(user_ids: Ids, item_ids: Ids, **columns: Any) -> "Ratings":
        """Wrap `COLUMNS` of int32 row numbers and finite values, with no check and no copy."""
        ratings = Ratings.__new__(Ratings)
        ratings._hold(user_ids, item_ids, columns)
        return ratings

    @staticmethod
    def _from_entries(entries: Entries) -> "Ratings":
        rows, columns, values, shape = entries
        ids = map(Ids.range, shape)
        return Ratings._from_columns(*ids, user_rows=rows, item_rows=columns, values=values)

    @staticmethod
    def _from_labelled(matrix: Any, users: Any, items: Any, mask: Any = None) -> "Ratings":
        ratings = Ratings._from_entries(dense_entries(matrix, mask))
        ratings.user_ids, ratings.item_ids = map(ids_of_labels, (users, items), SIDES)
        return ratings

    def _hold(self, user_ids: Ids, item_ids: Ids, columns: dict[str, Any]) -> None:
        self.user_ids, self.item_ids = user_ids, item_ids
        self._has_values = columns.get("values") is not None
        if not self._has_values:
            columns["values"] = np.ones(len(columns["user_rows"]), dtype=np.float32)
        for name in COLUMNS:
            column = columns.get(name)
            setattr(self, name, None if column is None else torch.as_tensor(column, device="cpu"))

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: held.numpy() for name in COLUMNS if (held := getattr(self, name)) is not None}

    def _divide(self, held: np.ndarray) -> tuple["Ratings", "Ratings"]:
        return self._select(~held), self._select(held)

    def _select(self, chosen: np.ndarray) -> "Ratings":
        """The ratings that a mask or an index picks, under the same ids."""
        part = self._with({name: column[chosen] for name, column in self._columns().items()})
        part._are_distinct &= getattr(chosen, "dtype", None) == np.bool  # an index may repeat a row
        return part

    def _with(self, columns: dict[str, np.ndarray]) -> "Ratings":
        """Other columns under the same ids and marks."""
        ratings = Ratings._from_columns(self.user_ids, self.item_ids, **columns)
        vars(ratings).update({name: getattr(self, name) for name in MARKS})
        return ratings

    def _after_merging(self, merged: Merged, name: str, how: str, repeats: str) -> "Ratings":
        """What is left after `merge_repeats`, which the user is told of."""
        if merged.repeated:
            report_repeats(name, merged.repeated, self._pair(merged.first), how, repeats)
        ratings = self._with(merged.columns)
        ratings._are_distinct = how != "keep" or not merged.repeated
        return ratings

    def _pair(self, row: int) -> tuple[Any, Any]:
        return self.user_ids[int(self.user_rows[row])], self.item_ids[int(self.item_rows[row])]

    def _order_of_time(self) -> Any:
        held = self._columns()
        return _splits.order_of_time(held.get("_times"), held.get("_nanoseconds"))

    def _grouped(self, side: Side) -> SparseRows:
        columns, order = self._columns(), 1 if side == "user" else -1
        rows, partners = (columns["user_rows"], columns["item_rows"])[::order]
        height, width = (self.num_users, self.num_items)[::order]
        return group(rows, partners, columns["values"], (height, width), columns.get("weights"))

    def _counts(self, side: Side) -> Tensor:
        return getattr(self, f"{side}_rows").bincount(minlength=getattr(self, f"num_{side}s"))

    def _summary(self) -> Summary:
        return summarize(self._columns()["values"], self._columns().get("weights"))

    def _fingerprint(self, crc: Callable[[Any, int], int] = checksum) -> str:
        """Tells one data set from another by accident; it is no defence against forgery."""
        ids = [*self.user_ids._to_tensors().values(), *self.item_ids._to_tensors().values()]
        held = self._columns()
        rows = [held["user_rows"], held["item_rows"]]
        rest: list[Any] = [held["values"], *(each.numpy() for each in ids), held.get("weights", [])]
        sums = (reduce(lambda so_far, array: crc(array, so_far), part, 0) for part in (rows, rest))
        return "".join(f"{each:08x}" for each in sums)


def check_ratings(name: str, ratings: object, *, may_be_empty: bool = False) -> None:
    if not isinstance(ratings, Ratings):
        raise InputError(
            f"{name} must be Ratings, not {type(ratings).__name__}; "
            "make them with read_ratings or Ratings"
        )
    if len(ratings) == 0 and not may_be_empty:
        raise DataError(f"{name} holds no ratings; check the file or the split")
