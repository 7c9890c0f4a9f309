"""What is behind `Ratings`: its rows, the events that were merged into them, and their groupings.

A table shows one row for each rating. Where a log's repeated pairs were merged into one row each,
it also keeps the log, as another table. `_preparing` has the two kinds of table that lie on disk.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.forks import lazy
from torchls._core.sides import Side, other
from torchls._core.sparse_rows import SparseRows, group, row_offsets
from torchls.data import _splits
from torchls.data._converting.arrays import BLOCK, blocks
from torchls.data._converting.moments import Moment
from torchls.data._ids import Ids, ids_to_tensors
from torchls.data._repeats import Columns, Merged, among_pairs, merge_repeats, report_repeats
from torchls.data._report import Report
from torchls.data._summary import Summary, checksum, summarize
from torchls.errors import DataError

# Each has an entry for each row. All but the first three may be absent. Times are whole seconds, in
# int32 where they fit, and the nanoseconds past them are there if any is not 0.
COLUMNS = ("user_rows", "item_rows", "values", "weights", "times", "nanoseconds")
# What is known of all the rows. Splits and prepared files keep these.
FLAGS = ("has_values", "are_counts", "are_distinct", "keeps_repeats")

Halves = tuple["Table", "Table"]  # train and test
ByUser = tuple[np.ndarray, Callable[[], Columns]]


class Table:
    """Columns in memory, taken with no check and no copy: int32 row numbers and finite values."""

    is_prepared = False
    has_values: bool  # or else each event counted as 1
    are_counts = False  # the values are counts or quantities
    are_distinct = False  # no pair is repeated; False also where nobody has looked
    keeps_repeats = False  # the user asked that each row be an observation of its own
    merge_rule: str | None = None  # what `repeats` came to in reading, even if no pair repeated
    report: Report | None = None
    _merged_by: str | None = None
    _log: "Table"  # there if `_merged_by` is
    _checksum_at_merge: int

    def __init__(self, user_ids: Ids, item_ids: Ids, columns: dict[str, Any]) -> None:
        self.user_ids, self.item_ids = user_ids, item_ids
        self.has_values = columns.get("values") is not None
        if not self.has_values:
            columns = columns | {"values": np.ones(len(columns["user_rows"]), dtype=np.float32)}
        self._tensors = {
            name: torch.as_tensor(column, device="cpu")
            for name, column in columns.items()
            if column is not None
        }

    def __len__(self) -> int:
        return len(self._tensors["values"])

    def num_ids(self, side: Side) -> int:
        return len(self.user_ids if side == "user" else self.item_ids)

    @property
    def has_times(self) -> bool:
        return "times" in self._tensors

    def require_times(self, purpose: str) -> None:
        if not self.has_times:
            reason = (self.report and self.report.time_problem) or "name their column with time"
            raise DataError(f"these ratings have no times to {purpose}: {reason}")

    def tensor(self, name: str) -> Tensor | None:
        return self._tensors.get(name)

    def columns(self) -> Columns:
        """The rows that `Ratings` shows."""
        return {name: held.numpy() for name in COLUMNS if (held := self.tensor(name)) is not None}

    def summary(self) -> Summary:
        columns = self.columns()
        return summarize(columns["values"], columns.get("weights"))

    def fingerprint(self) -> str:
        """Tells one data set from another by accident; it is no defence against forgery."""
        ids = [*ids_to_tensors(self.user_ids).values(), *ids_to_tensors(self.item_ids).values()]
        held = self.columns()
        rest: list[Any] = [held["values"], *(each.numpy() for each in ids), held.get("weights", [])]
        return f"{_checksum(held['user_rows'], held['item_rows']):08x}{_checksum(*rest):08x}"

    def with_flags_of(self, source: "Table") -> Self:
        vars(self).update({name: getattr(source, name) for name in FLAGS})
        self.merge_rule = source.merge_rule
        return self

    def with_columns(self, columns: Columns) -> "Table":
        """Other rows under the same ids and flags, with no log behind them."""
        return Table(self.user_ids, self.item_ids, columns).with_flags_of(self)

    def with_attribute(self, name: str, value: Any) -> Self:
        """With other ids or another column. A copy, since copies of `Ratings` share their table."""
        table = object.__new__(type(self))
        vars(table).update(vars(self))
        if name in COLUMNS:
            table._tensors = self._tensors | {name: value}
            table.are_distinct &= name not in ("user_rows", "item_rows")
        else:
            setattr(table, name, value)
            if "_log" in vars(self):
                table._log = self._log.with_attribute(name, value)
        return table

    # Repeated pairs, and the events behind merged rows

    @property
    def merged_by(self) -> str | None:
        """The rule by which the rows follow from the log. None also once a user has edited them."""
        return self._merged_by if self._merged_by and not self._is_edited() else None

    @property
    def sums_events(self) -> bool:
        return self._merged_by == "sum" and self.merged_by is not None

    def log(self) -> tuple["Table", str | None]:
        """The raw events in their order, and `merged_by`; or this table, and None."""
        return (self._log, how) if (how := self.merged_by) else (self, None)

    def events(self) -> Columns:
        return self.log()[0].columns()

    def with_log(self, log: "Table", how: str) -> Self:
        """Remember that these rows were merged from `log`, unless that changed nothing."""
        if len(log) > len(self):
            self._log, self._merged_by, self._checksum_at_merge = log, how, self._rows_checksum()
        return self

    def merged(self, how: str) -> "Table":
        """With one row for each pair. This very table if no pair repeats."""
        return self if self.are_distinct else self._after(self._merge(how), how)

    def merged_with_warning(
        self, name: str, how: str, repeats: str, map: Callable[..., Iterator[Any]] = map
    ) -> "Table":
        """`merged`, with the warning or error that the option `repeats` asks for."""
        merged, self.keeps_repeats = self._merge(how, map), how == "keep"
        self.merge_rule = how
        if merged.repeated:
            row, columns = slice(merged.first, merged.first + 1), self.columns()
            (user,), (item,) = columns["user_rows"][row], columns["item_rows"][row]
            pair = self.user_ids[int(user)], self.item_ids[int(item)]
            report_repeats(name, merged.repeated, pair, how, repeats)
        table = self._after(merged, how)
        if self.report:
            self.report.repeated, table.report = merged.repeated, self.report
        return table

    def _merge(self, how: str, map: Callable[..., Iterator[Any]] = map) -> Merged:
        return merge_repeats(self.columns(), how, map)

    def _after(self, merged: Merged, how: str) -> "Table":
        if not merged.repeated or how == "keep":
            self.are_distinct = not merged.repeated
            return self
        table = self.with_columns(merged.columns).with_log(self, how)
        table.are_distinct = True
        return table

    def _rows_checksum(self) -> int:
        return _checksum(*self.columns().values())

    def _is_edited(self) -> bool:
        """By content, since a write through NumPy or `.data` leaves no other trace."""
        return self._rows_checksum() != self._checksum_at_merge

    # Splits

    def select(self, chosen: np.ndarray) -> "Table":
        """The rows that a mask or an index picks, with their events."""
        part, (log, how) = self._take(chosen), self.log()
        if chosen.dtype != bool and part.are_distinct:  # an index may name a row twice
            is_chosen = np.zeros(len(self), dtype=bool)
            is_chosen[chosen] = True
            part.are_distinct = bool(np.count_nonzero(is_chosen) == len(chosen))
        if how is None or not part.are_distinct:
            return part
        return part.with_log(log._take(log._among(part)), how)

    def divide(self, held: Any) -> Halves:
        """The rows outside a mask and those in it, each with their events."""
        (train, test), (log, how) = self._halves(held), self.log()
        if how is None:
            return train, test
        train_log, test_log = log._halves(log._among(test))
        return train.with_log(train_log, how), test.with_log(test_log, how)

    def split(self, fraction: float, seed: int) -> Halves:
        units = self._units()
        held = units._joined(_splits.at_random(len(units), fraction, seed))
        return self._divide_units(units, held)

    def folds(self, count: int, seed: int) -> Iterator[Halves]:
        units = self._units()
        numbers = _splits.fold_numbers(len(units), count, seed)
        return (self._divide_units(units, numbers == fold) for fold in range(count))

    def split_by_time(self, cut: float | Moment, keep_ties: bool | None) -> Halves:
        """`cut` is the test's share of the events, or the time at which it starts."""
        self.require_times("split by")
        _splits.check_keep_ties(keep_ties)

        def choose(events: Columns) -> Any:
            spans = list(blocks(len(events["times"]), self._piece))
            if isinstance(cut, Moment):
                return self._joined(_splits.at_time(events, spans, cut))
            return self._joined(_splits.latest(events, spans, cut, keep_ties, self.user_ids))

        return self.split_events(choose)

    def split_events(self, choose: Callable[[Columns], np.ndarray]) -> Halves:
        """Cut the log by the mask that `choose` makes of it, and merge each side on its own."""
        log, how = self.log()
        train, test = log._halves(choose(log.columns()))
        return self._rows_of(train, how), self._rows_of(test, how)

    def select_events(self, choose: Callable[[Columns], np.ndarray]) -> "Table":
        """The test side of `split_events`, without the work for the other."""
        log, how = self.log()
        return self._rows_of(log._take(choose(log.columns())), how)

    def _rows_of(self, events: "Table", how: str | None) -> "Table":
        """Some of the log's events, merged as all of them were."""
        return events if how is None else events.with_flags_of(self)._after(events._merge(how), how)

    def _units(self) -> "Table":
        """What a random split draws from: the rows, but each pair once if they are bare clicks."""
        return self if self.has_values or self.keeps_repeats else self.merged("last")

    def _divide_units(self, units: "Table", held: Any) -> Halves:
        return self.divide(held if units is self else self._among(units._halves(held)[1]))

    def _take(self, chosen: np.ndarray) -> "Table":
        return self.with_columns({name: each[chosen] for name, each in self.columns().items()})

    # A table in scratch files replaces these four, and keeps its masks there too.

    _piece = BLOCK  # rows that a pass takes at once

    def _joined(self, masks: Iterator[np.ndarray]) -> Any:
        return np.concatenate(list(masks))

    def _halves(self, held: Any) -> Halves:
        return self._take(~held), self._take(held)

    def _among(self, pairs: "Table") -> Any:
        """A mask of the rows whose pair is one of those."""
        return among_pairs(self.columns(), pairs.columns())

    # Grouped by user or by item

    def counts(self, side: Side) -> Tensor:
        return self._tensors[f"{side}_rows"].bincount(minlength=self.num_ids(side))

    def offsets(self, side: Side) -> Tensor:
        return row_offsets(self.counts(side))

    def grouped(self, side: Side) -> SparseRows:
        return group_by(side, self.columns(), (self.num_ids(side), self.num_ids(other(side))))

    def read_rows(self, side: Side, start: int, stop: int) -> SparseRows:
        """Rows `start` to `stop - 1` of `grouped`, with offsets from 0, in memory of their own."""
        raise NotImplementedError("only a prepared file is read in parts")

    def by_user(self, events: bool = False) -> ByUser:
        """Each user's offset, and a function that gives the other columns grouped by user.

        They hold the shown rows or the raw `events`, each user's in the order of the log.
        """
        offsets, columns = self._by_user(events and self.merged_by is not None)
        return offsets, columns.copy

    def _by_user(self, of_log: bool) -> tuple[np.ndarray, Columns]:
        shape = self.num_ids("user"), self.num_ids("item")
        if of_log:
            return group_columns_by_user(self._log.columns(), shape)
        return group_columns_by_user(self.columns(), shape, self.grouped("user"))


class TrainingTable(Table):
    """Shares a table's memory, and remembers what it has worked out for as long as it lives.

    Each item's users ascend, which lets the kernels share cached factors between items.
    """

    def __init__(self, table: Table) -> None:
        vars(self).update(vars(table))
        self._known: dict[object, Any] = {}

    def summary(self) -> Summary:
        return self._once("summary", super().summary)

    def grouped(self, side: Side) -> SparseRows:
        if side == "user":
            return self._user_rows
        weights = self._user_rows.weights
        weights = None if weights is None else self._by_item(weights).values
        return self._by_item(self._user_rows.values)._replace(weights=weights)

    def _is_edited(self) -> bool:
        return self._once("edited", super()._is_edited)

    def _by_user(self, of_log: bool) -> tuple[np.ndarray, Columns]:
        return self._once(("by user", of_log), super()._by_user, of_log)

    def _once(self, key: object, compute: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._known:
            self._known[key] = compute(*arguments)
        return self._known[key]

    @lazy
    def _user_rows(self) -> SparseRows:
        return super().grouped("user")

    def _by_item(self, entries: Tensor) -> SparseRows:
        import scipy.sparse

        parts = entries.numpy(), self._user_rows.columns.numpy(), self._user_rows.offsets.numpy()
        # Unlike csr_array, csr_matrix narrows the offsets instead of widening the columns.
        matrix = scipy.sparse.csr_matrix(parts, (self.num_ids("user"), self.num_ids("item")))
        return SparseRows.of(matrix.tocsc())


def group_by(side: Side, columns: Columns, shape: tuple[int, int]) -> SparseRows:
    rows, partners = columns[f"{side}_rows"], columns[f"{other(side)}_rows"]
    return group(rows, partners, columns["values"], shape, columns.get("weights"))


def group_columns_by_user(
    columns: Columns, shape: tuple[int, int], known: SparseRows | None = None
) -> tuple[np.ndarray, Columns]:
    """Offsets, and every column but the users'. `known` is their `group_by`, if that is at hand."""
    offsets, *entries = known or group_by("user", columns, shape)
    named = zip(COLUMNS[1:4], entries, strict=True)
    grouped = {name: each.numpy() for name, each in named if each is not None}
    for name in COLUMNS[4:]:
        if name in columns:
            rows = group(columns["user_rows"], columns["item_rows"], columns[name], shape)
            grouped[name] = rows.values.numpy()
    return offsets.numpy(), grouped


def _checksum(*arrays: Any) -> int:
    return reduce(lambda so_far, array: checksum(array, so_far), arrays, 0)
