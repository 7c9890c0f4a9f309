"""Joining chunks into Ratings, under the policies for bad lines, empty ratings and repeats."""

import re
import warnings
from concurrent.futures import Executor

import numpy as np

from torchls.data._converting.arrays import GrowingArray
from torchls.data._converting.options import NO_COLUMN, Options
from torchls.data._ids import Ids
from torchls.data._ratings import Ratings
from torchls.data._reading.chunks import Chunk
from torchls.data._reading.id_column import IdColumn
from torchls.data._repeats import find_repeats, merge_repeats
from torchls.data._report import Report
from torchls.errors import DataError, DataWarning

_MERGES = {
    "last": "the last rating of each is kept",
    "first": "the first rating of each is kept",
    "mean": "the ratings of each are averaged",
    "sum": "the rows of each are added up",
    "keep": "all are kept",
}


class Collector:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._users, self._items = IdColumn(), IdColumn()
        self._values, self._times = GrowingArray(np.float32), GrowingArray(np.int32)
        self._length = self._bad = self._empty = 0
        self._first_bad: str | None = None
        self._first_empty: str | None = None
        self._time_problem: str | None = None

    def add(self, chunk: Chunk) -> None:
        if chunk.bad and self._options.bad_lines == "error":
            raise DataError(f"{chunk.first_bad}; correct it, or set bad_lines to 'skip'")
        if chunk.empty and self._options.empty == "error":
            raise DataError(
                f"{chunk.first_empty}: the rating is empty; fill it in, or set empty to 'skip'"
            )
        self._bad += chunk.bad
        self._empty += chunk.empty
        self._first_bad = self._first_bad or chunk.first_bad
        self._first_empty = self._first_empty or chunk.first_empty
        self._time_problem = self._time_problem or chunk.time_problem
        self._length += len(chunk.users.numbers)
        self._users.append(chunk.users)
        self._items.append(chunk.items)
        if chunk.values is not None:
            self._values.append(chunk.values)
        if chunk.times is not None and not self._time_problem:
            self._times.append(chunk.times)

    def finish(self, name: str, report: Report, pool: Executor) -> Ratings:
        if self._length == 0:
            why = self._first_bad or (self._first_empty and "every rating is empty")
            raise DataError(f"{name} holds no ratings; {why or 'check that it is the right file'}")
        if 0 < len(self._values) < self._length:
            raise DataError(f"only some files of {name} have ratings; read the others on their own")
        if 0 < len(self._times) < self._length:
            self._time_problem = self._time_problem or "only some of the files have times"
        (user_ids, users), (item_ids, items) = pool.map(IdColumn.finish, [self._users, self._items])
        values = self._values.array() if len(self._values) else None
        times = self._times.array() if len(self._times) == self._length else None
        ratings = Ratings._from_columns(
            user_ids, item_ids, user_rows=users, item_rows=items, values=values, _times=times
        )
        self._report_losses(name, report)
        _warn_of_floats(name, {"user": user_ids, "item": item_ids})
        if not self._options.pairs_only:
            ratings = self._without_repeats(ratings, name, report, pool)
        ratings._report = report
        return ratings

    def _report_losses(self, name: str, report: Report) -> None:
        report.skipped, report.empty = self._bad, self._empty
        report.time_problem = self._time_problem
        if self._bad:
            _warn(f"skipped {_count(self._bad, 'bad line')}, first {self._first_bad}")
        if self._empty:
            _warn(f"skipped {_count(self._empty, 'empty rating')}, first {self._first_empty}")
        if self._time_problem:
            report.columns.pop("time", None)
            _warn(
                f"{name} is read without times (set time to {NO_COLUMN!r} if none are needed): "
                f"{self._time_problem}"
            )

    def _without_repeats(
        self, ratings: Ratings, name: str, report: Report, pool: Executor
    ) -> Ratings:
        rows, starts = find_repeats(ratings.user_rows.numpy(), ratings.item_rows.numpy(), pool)
        report.repeated = len(rows) - len(starts)
        if not report.repeated:
            return ratings
        how, first = self._options.repeats, rows.min()
        user, item = ratings.user_rows[first], ratings.item_rows[first]
        found = (
            f"{name} has {_count(report.repeated, 'repeated pair')}, first user "
            f"{ratings.user_ids[int(user)]!r} with item {ratings.item_ids[int(item)]!r}"
        )
        if how == "error":
            raise DataError(f"{found}; set repeats to one of {', '.join(map(repr, _MERGES))}")
        if is_default := how == "auto":
            how = "last" if ratings._has_values else "sum"
        _warn(f"{found}; {_MERGES[how]}" + ", unless repeats is set otherwise" * is_default)
        if how == "keep":
            return ratings
        kept = merge_repeats(ratings.values.numpy(), rows, starts, how)
        if not np.isfinite(ratings.values.numpy()[rows]).all():
            raise DataError(f"{found}, and a sum is too large for float32; set repeats to 'mean'")
        return ratings._select(kept)


def _warn_of_floats(name: str, ids_by_role: dict[str, Ids]) -> None:
    """pandas and NumPy often write integer ids as floats, which then match no other file's."""
    for role, ids in ids_by_role.items():
        if all(re.fullmatch(r"\d+\.0+|\d(\.\d+)?[eE]\+\d+", str(one)) for one in ids._array):
            _warn(
                f"the {role} ids of {name} look like floats, such as {ids[0]!r}, and are kept as "
                "that text; write them as integers if they should match integers"
            )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=7)  # the caller of read_ratings
