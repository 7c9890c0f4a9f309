"""Ratings: which user rated, clicked or bought which item, and when."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from torchls._core.sides import SIDES
from torchls.data import _splits
from torchls.data._concat import concatenated
from torchls.data._converting.arrays import as_array, as_values, as_weights
from torchls.data._converting.matrices import (
    Entries,
    dense_entries,
    ids_of_labels,
    labelled_matrix,
    sparse_entries,
)
from torchls.data._converting.moments import as_moment, as_times
from torchls.data._converting.options import ROLES, Column, Options
from torchls.data._ids import Ids, among_ids, distinct_ids, encode, find_rows, raw_ids
from torchls.data._repeats import Columns, among_pairs, way_to_merge
from torchls.data._report import Report
from torchls.data._table import COLUMNS, FLAGS, Halves, Table, TrainingTable
from torchls.errors import DataError, InputError, ShapeError

Value = TypeVar("Value")

_DEFAULT_FRACTION = float("0.1")  # an object of its own, which `is` tells from a caller's 0.1


# An attribute of `Ratings` that its table holds. A docstring here would show in the reference.
class _InTable(Generic[Value]):
    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, ratings: "Ratings | None", owner: type | None = None) -> Value:
        if ratings is None:
            return self  # type: ignore[return-value]
        name, table = self._name, ratings.table
        return table.tensor(name) if name in COLUMNS else getattr(table, name)  # type: ignore[return-value]

    def __set__(self, ratings: "Ratings", value: Value) -> None:
        ratings.table = ratings.table.with_attribute(self._name, value)


class Ratings:
    """The observed entries of a users x items matrix, at 12 bytes a rating.

    The rows keep their order, and a repeated (user, item) pair keeps all its rows. Where
    `read_ratings` or `from_frame` merge repeats, the events behind the rows are kept for splits.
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

    user_rows = _InTable[Tensor]()
    item_rows = _InTable[Tensor]()
    values = _InTable[Tensor]()
    weights = _InTable[Tensor | None]()
    user_ids = _InTable[Ids]()
    item_ids = _InTable[Ids]()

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
                    f"{name.replace('_row', '')} has shape {list(column.shape)} but "
                    f"users has {list(user_rows.shape)}; give one entry per rating"
                )
        self.table = Table(user_ids, item_ids, columns)  # for torchls itself, not for users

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

        if (pivot := frames.as_pivot_table(frame, options)) is not None:
            return _from_labelled(*pivot)
        columns, times = frames.frame_columns(frame, options, report := Report("frame"))
        table = Ratings(*map(columns.get, ROLES)).table
        table = table.with_columns(table.columns() | times)
        table.are_counts = report.counts or repeats == "sum"
        doubts.warn_of_odd_ids("the frame", table.user_ids, table.item_ids, guessed=report.guessed)
        if repeats == "auto" and not (report.counts or (times and table.has_values)):
            return ratings_of(table)
        how = way_to_merge(repeats, adds_up=report.counts, has_times=bool(times))
        return ratings_of(table.merged_with_warning("the frame", how, repeats))

    @staticmethod
    def from_dense(X: Any, mask: Any = None) -> "Ratings":
        """The entries of `X [users, items]` that are not NaN and, given a `mask`, are True in it.

        The ids are the row and column numbers, or the labels of a pandas frame, including those of
        empty rows and columns.
        """
        if hasattr(X, "iloc") and X.ndim == 2:
            matrix, users, items = labelled_matrix(X)
            is_turned = mask is not None and users.name != X.index.name
            return _from_labelled(matrix, users, items, as_array(mask).T if is_turned else mask)
        return from_entries(dense_entries(X, mask))

    @staticmethod
    def from_sparse(matrix: Any) -> "Ratings":
        """The stored entries, zeros too, of a sparse torch or SciPy matrix `[users, items]`.

        The ids are the row and column numbers. Repeated entries add up, as in those libraries.
        """
        return from_entries(sparse_entries(matrix))

    @staticmethod
    def concat(parts: Iterable["Ratings"]) -> "Ratings":
        """The events of all the parts in order, in memory, as if their files were read together.

        The ids are united and numbered anew, as text if any part's are. Repeated pairs are merged
        by the rule that the parts were read with, so counts add up.

        Raises:
            DataError: only some parts have values, times or weights, or their rules differ.
        """
        if not isinstance(parts, Iterable) or not (parts := list(parts)):
            raise InputError("concat takes a list of one or more Ratings, as in concat([a, b])")
        for number, part in enumerate(parts):
            check_ratings(f"parts[{number}]", part, may_be_empty=True)
        return ratings_of(concatenated([part.table for part in parts]))

    @property
    def num_users(self) -> int:
        """The number of user ids. In a split, some may have no ratings."""
        return self.table.num_ids("user")

    @property
    def num_items(self) -> int:
        """The number of item ids. In a split, some may have no ratings."""
        return self.table.num_ids("item")

    @property
    def times(self) -> Tensor | None:
        """Whole seconds since 1970 as an int64 tensor `[n]`, or None. Splits see any fractions."""
        return None if (times := self.table.tensor("times")) is None else times.long()

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        counts = f"{len(self):,} ratings, {self.num_users:,} users, {self.num_items:,} items"
        return f"{type(self).__name__}({counts})"

    def select(
        self, users: Any = None, items: Any = None, since: Any = None, until: Any = None
    ) -> "Ratings":
        """The events that meet all the given conditions, under the same ids and row numbers.

        Repeats are merged afterwards, as in `split_by_time`. The result may be empty.

        Args:
            users: one raw id or many. Those that do not occur are ignored, but text in place of
                integers is an error, and so is the reverse.
            items: likewise.
            since: the first time to include, as seconds since 1970 or a date.
            until: the first time to leave out.
        """
        wanted = {
            f"{side}_rows": among_ids(ids, raw, f"{side}s")
            for side, ids, raw in [("user", self.user_ids, users), ("item", self.item_ids, items)]
            if raw is not None
        }
        start = None if since is None else as_moment(since, "since")
        stop = None if until is None else as_moment(until, "until")
        if start or stop:
            self.table.require_times("select by")
        if start and stop and start > stop:
            raise InputError(f"since ({start}) is later than until ({stop}); swap them")

        def choose(events: Columns) -> np.ndarray:
            chosen = np.ones(len(events["user_rows"]), dtype=bool)
            for name, is_wanted in wanted.items():
                chosen &= is_wanted[events[name]]
            if start:
                chosen &= _splits.since(events, start)
            if stop:
                chosen &= ~_splits.since(events, stop)
            return chosen

        return ratings_of(self.table.select_events(choose))

    def split(self, fraction: float = 0.1, seed: int = 0) -> tuple["Ratings", "Ratings"]:
        """(train, test), with `fraction` of the ratings drawn at random for the test.

        Repeated clicks on an item count as one rating and stay on one side, unless they were read
        with `repeats="keep"`. Like all splits, both parts keep the order of the rows and share
        these ids and row numbers. Neither is empty.
        """
        return _as_ratings(self.table.split(fraction, seed))

    def split_by_time(
        self, fraction: float = _DEFAULT_FRACTION, *, at: Any = None, keep_ties: bool | None = None
    ) -> tuple["Ratings", "Ratings"]:
        """(train, test), with the latest `fraction` of the events, or all from `at`, as the test.

        Events of the same time go by their order in the log. If repeats were merged, the events
        are split first and each side is then merged by the same rule, so a pair can be in both.

        Args:
            fraction: between 0 and 1.
            at: in place of `fraction`, the time at which the test starts: seconds since 1970 or a
                date, in UTC unless it has a zone. Such a cut never separates ties.
            keep_ties: for events of one user that share a time, such as the lines of an order.
                True moves them all to the test (or to training, if that would be empty), False
                lets the split separate them, and None also warns if it does.
        """
        if at is not None and fraction is not _DEFAULT_FRACTION:
            raise InputError("fraction and at both say where to split; give only one of them")
        cut = fraction if at is None else as_moment(at, "at")
        return _as_ratings(self.table.split_by_time(cut, keep_ties))

    def split_last(
        self, count: int = 1, *, keep_ties: bool | None = None
    ) -> tuple["Ratings", "Ratings"]:
        """(train, test), with each user's last `count` events as the test.

        Last means by time, then by order in the log. Users with `count` events or fewer stay
        wholly in training. Repeats are merged afterwards, as in `split_by_time`.

        Args:
            count: at least 1.
            keep_ties: for events of one user that share a time, such as the lines of an order.
                True moves them all to the test (or to training, if the user has nothing earlier),
                False lets the split separate them, and None also warns if it does.
        """
        if keep_ties:
            self.table.require_times("find ties in")
        return _as_ratings(
            self.table.split_events(
                lambda events: _splits.last_of_each(events, count, keep_ties, self.user_ids)
            )
        )

    def folds(self, count: int = 5, *, seed: int = 0) -> Iterator[tuple["Ratings", "Ratings"]]:
        """`count` random (train, test) pairs, made one at a time. Each rating is tested once.

        Repeated clicks stay together, as in `split`.
        """
        return map(_as_ratings, self.table.folds(count, seed))

    def hold_out(self, pairs: tuple[Any, Any]) -> tuple["Ratings", "Ratings"]:
        """(train, test), with the ratings of the given pairs as the test.

        Args:
            pairs: (users, items), raw ids of shape `[m]` each, as `read_pairs` gives them for a
                probe file. Every pair must have a rating.
        """
        if not isinstance(pairs, tuple | list) or len(pairs) != 2:
            raise ShapeError("pairs must be (users, items), as read_pairs gives them")
        users, items = find_rows(self.user_ids, pairs[0]), find_rows(self.item_ids, pairs[1])
        if users.ndim != 1 or users.shape != items.shape or len(users) == 0:
            raise ShapeError(
                "the pairs' users and items must both have shape [m] with m > 0, "
                f"not {list(users.shape)} and {list(items.shape)}"
            )
        asked = {"user_rows": users, "item_rows": items}
        train, test = self.table.divide(among_pairs(self.table.columns(), asked))
        found = among_pairs(asked, test.columns())
        if not found.all():
            user, item = (list(side)[found.argmin()] for side in pairs)
            raise DataError(
                f"{np.count_nonzero(~found):,} of the {len(found):,} pairs to hold out have no "
                f"rating, first user {user} with item {item}; check that both are of one data set"
            )
        return ratings_of(train), ratings_of(test)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "table" not in state:  # a pickle from when the columns and flags were attributes
            found = {
                name: state.pop(name, state.pop(f"_{name}", None))
                for name in (*COLUMNS, *FLAGS, "report", "user_ids", "item_ids")
            }
            table = Table(found["user_ids"], found["item_ids"], {n: found[n] for n in COLUMNS})
            vars(table).update({name: bool(found[name]) for name in FLAGS}, report=found["report"])
            table.keeps_repeats = True  # it splits by row, as it did
            state["table"] = table
        vars(self).update(state)


def ratings_of(table: Table) -> Ratings:
    ratings = Ratings.__new__(Ratings)
    ratings.table = table
    return ratings


def from_entries(entries: Entries) -> Ratings:
    rows, columns, values, (height, width) = entries
    named = {"user_rows": rows, "item_rows": columns, "values": values}
    return ratings_of(Table(Ids.range(height), Ids.range(width), named))


def _from_labelled(matrix: Any, users: Any, items: Any, mask: Any = None) -> Ratings:
    ratings = from_entries(dense_entries(matrix, mask))
    ratings.user_ids, ratings.item_ids = map(ids_of_labels, (users, items), SIDES)
    return ratings


def _as_ratings(halves: Halves) -> tuple[Ratings, Ratings]:
    return ratings_of(halves[0]), ratings_of(halves[1])


def for_training(ratings: Ratings) -> Ratings:
    """The same ratings, in a form that gives both groupings with the least work."""
    if ratings.table.is_prepared or isinstance(ratings.table, TrainingTable):
        return ratings
    return ratings_of(TrainingTable(ratings.table))


def as_counts(ratings: Ratings) -> Ratings:
    """The ratings with each pair's values added up, in memory; or themselves, if no pair repeats.

    The ids and row numbers stay. That there are no repeats is found once, and remembered.
    """
    if (table := ratings.table.merged("sum")) is ratings.table:
        return ratings
    table.are_counts = True
    return ratings_of(table)


def select_rows(ratings: Ratings, chosen: np.ndarray) -> Ratings:
    """The rows that a mask or an index picks, with their events and under the same ids."""
    return ratings_of(ratings.table.select(np.asarray(chosen)))


def split_events(ratings: Ratings, held: np.ndarray) -> tuple[Ratings, Ratings]:
    """By a mask over the raw events, with each side's repeats merged."""
    return _as_ratings(ratings.table.split_events(lambda _: held))


def without_unused_ids(ratings: Ratings) -> Ratings:
    """The same rows and events, with the users and items that have any numbered anew."""
    (log, how), ids, new_rows = ratings.table.log(), [], {}
    for side, old in zip(SIDES, (ratings.user_ids, ratings.item_ids), strict=True):
        is_used = ratings.table.counts(side).numpy() > 0
        ids.append(distinct_ids(raw_ids(old)[is_used]))
        new_rows[f"{side}_rows"] = np.cumsum(is_used, dtype=np.int32) - 1

    def renumbered(table: Table) -> Table:
        columns = table.columns()
        columns |= {name: rows[columns[name]] for name, rows in new_rows.items()}
        return Table(ids[0], ids[1], columns).with_flags_of(table)

    table = renumbered(ratings.table)
    return ratings_of(table if how is None else table.with_log(renumbered(log), how))


def check_ratings(name: str, ratings: object, *, may_be_empty: bool = False) -> None:
    if not isinstance(ratings, Ratings):
        raise InputError(
            f"{name} must be Ratings, not {type(ratings).__name__}; "
            "make them with read_ratings or Ratings"
        )
    if len(ratings) == 0 and not may_be_empty:
        raise DataError(f"{name} holds no ratings; check the file or the split")
