"""Joining chunks into Ratings, under the policies for bad lines, empty ratings and repeats."""

from collections import Counter
from concurrent.futures import Executor
from operator import methodcaller
from typing import Any

from torchls.data._converting.arrays import GrowingArray
from torchls.data._converting.doubts import warn_of_odd_ids
from torchls.data._converting.options import NO_COLUMN, Options
from torchls.data._ids import Ids
from torchls.data._ratings import Ratings, ratings_of
from torchls.data._reading.chunks import Chunk
from torchls.data._reading.id_column import IdColumn
from torchls.data._repeats import way_to_merge
from torchls.data._report import Report, counted, warn
from torchls.data._table import Table
from torchls.errors import DataError


class Tally:
    """What the chunks held and lost, wherever their columns are kept."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.length = self._bad = self._empty = 0
        self._lengths: Counter[str] = Counter()
        self._time_units: set[str | None] = {None}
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
        self._time_units.add(chunk.time_unit)
        self.length += len(chunk.users)
        self._lengths.update({name: len(column) for name, column in chunk.columns.items()})

    def finish(self, name: str, report: Report) -> list[str]:
        """Fill in the report and warn of losses. The result names the columns to keep."""
        if self.length == 0:
            why = self._first_bad or (self._first_empty and "every rating is empty")
            raise DataError(f"{name} holds no ratings; {why or 'check that it is the right file'}")
        for column, what in {"values": "ratings", "weights": "weights"}.items():
            if 0 < self._lengths[column] < self.length:
                raise DataError(f"only some files of {name} have {what}; read the others alone")
        if self._options.weight not in (None, NO_COLUMN) and not (
            self._lengths["weights"] or self._options.pairs_only
        ):
            raise DataError(f"{name} is of format {report.format!r}, which has no weights")
        if 0 < self._lengths["times"] < self.length:
            self._time_problem = self._time_problem or "only some of the files have times"
        if len(self._time_units) > 2:
            self._time_problem = "only some of the files seem to count days; set time_unit"
        report.skipped, report.empty = self._bad, self._empty
        report.time_problem = self._time_problem
        report.counts |= self._options.repeats == "sum"
        if self._bad:
            warn(f"skipped {counted(self._bad, 'bad line')}, first {self._first_bad}")
        if self._empty:
            warn(f"skipped {counted(self._empty, 'empty rating')}, first {self._first_empty}")
        if self._time_problem:
            report.columns.pop("time", None)
            del self._lengths["times"], self._lengths["nanoseconds"]
            warn(
                f"{name} is read without times (set time to {NO_COLUMN!r} if none are needed): "
                f"{self._time_problem}"
            )
        return list(+self._lengths)

    def way_to_merge(self, report: Report) -> str:
        """For `merge_repeats`, once finished."""
        adds_up = report.counts or not self._lengths["values"]
        has_times = self._lengths["times"] > 0
        return way_to_merge(self._options.repeats, adds_up=adds_up, has_times=has_times)


class Collector:
    """Keeps the columns in memory."""

    def __init__(self, options: Options) -> None:
        self._options, self._tally = options, Tally(options)
        self._users, self._items = IdColumn(), IdColumn()
        self._columns: dict[str, GrowingArray] = {}

    def add(self, chunk: Chunk) -> None:
        start = self._tally.length
        self._tally.add(chunk)
        self._users.append(chunk.users)
        self._items.append(chunk.items)
        for name, part in chunk.columns.items():
            if name not in self._columns:
                self._columns[name] = self._new_column(part.dtype.type)
            self._columns[name].pad(start).append(part)

    def finish(self, name: str, report: Report, pool: Executor) -> Ratings:
        kept = self._tally.finish(name, report)
        columns = {each: self._columns.pop(each).pad(self._tally.length).array() for each in kept}
        ids = self._users, self._items
        (user_ids, users), (item_ids, items) = pool.map(methodcaller("finish"), ids)
        columns |= {"user_rows": users, "item_rows": items}
        table = self._as_table(user_ids, item_ids, columns)
        table.report, table.are_counts = report, report.counts
        warn_of_odd_ids(name, user_ids, item_ids, guessed=report.guessed)
        if not self._options.pairs_only:
            how = self._tally.way_to_merge(report)
            table = table.merged_with_warning(name, how, self._options.repeats, pool.map)
        return ratings_of(table)

    # `prepare` replaces these two to keep the columns on disk, where they give only slices.

    def _new_column(self, dtype: Any) -> Any:
        return GrowingArray(dtype)

    def _as_table(self, user_ids: Ids, item_ids: Ids, columns: dict[str, Any]) -> Table:
        return Table(user_ids, item_ids, columns)
