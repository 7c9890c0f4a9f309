"""Ratings that stay on disk, in their own order and grouped by user and by item."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.forks import lazy
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, block_spans, group
from torchls._core.storage import StrPath
from torchls.data._converting.arrays import BLOCK, blocks
from torchls.data._ids import Ids, ids_from_tensors
from torchls.data._preparing.array_file import ArrayFile, StoredArray
from torchls.data._ratings import Ratings
from torchls.data._repeats import Columns, Merged, has_repeats
from torchls.data._report import Report
from torchls.data._summary import Summary, checksum
from torchls.data._table import COLUMNS, FLAGS, ByUser, Table

EVENTS = "events."  # before the names of the log's arrays
_GROUPED = {
    "item_rows": "by_user.columns",
    "values": "by_user.values",
    "weights": "by_user.weights",
}


class PreparedRatings(Ratings):
    """Ratings in a file that `prepare` wrote. They split and train just as their source does."""

    table: "PreparedTable"

    def __init__(self, path: StrPath) -> None:
        self.__setstate__(ArrayFile(path))

    def __getstate__(self) -> ArrayFile:
        return self.table.file

    def __setstate__(self, file: ArrayFile) -> None:  # type: ignore[override]
        self.table = PreparedTable(file)


class PreparedTable(Table):
    """Reads or maps each array when it is first used."""

    is_prepared = True

    def __init__(self, file: ArrayFile) -> None:
        self.file = file
        self._maps: dict[str, Tensor] = {}
        self._offsets: dict[Side, Tensor] = {}
        # Formats 1 and 2 do not say why repeats are there, and have always been split by row.
        vars(self).update({name: file.info.get(name, name == "keeps_repeats") for name in FLAGS})
        self._merged_by = file.info.get("merged_by")
        # Earlier releases name the rule only if it merged something.
        unnamed = self._merged_by or ("auto" if self.are_distinct else None)
        self.merge_rule = file.info.get("merge_rule", unnamed)
        self.report = Report("prepared", time_problem=file.info["time_problem"])

    def __reduce__(self) -> tuple[type, tuple[ArrayFile]]:
        return PreparedTable, (self.file,)

    def __len__(self) -> int:
        return self.file.places["values"]["length"]

    def num_ids(self, side: Side) -> int:
        return self.file.places[f"by_{side}.offsets"]["length"] - 1

    @property
    def has_times(self) -> bool:
        return "times" in self.file.places

    @lazy
    def user_ids(self) -> Ids:
        return self._read_ids("user")

    @lazy
    def item_ids(self) -> Ids:
        return self._read_ids("item")

    def tensor(self, name: str) -> Any:
        if name not in self.file.places:
            return None
        if name in self._maps:
            self._open_file.check(name)  # or a file that was cut short would end the process
        else:
            self._maps[name] = torch.from_numpy(self._open_file.mapped(name))
        return self._maps[name]

    def unmapped(self, prefix: str = "") -> dict[str, Any]:
        """Like `columns`, or with the prefix `EVENTS` like `events`, but read a slice at a time."""
        return {
            name: self.tensor(prefix + name).numpy() if prefix + name in self._maps else stored
            for name, stored in _stored_columns(self.file, prefix).items()
        }

    def summary(self) -> Summary:
        return Summary(**self.file.info["summary"])

    def fingerprint(self) -> str:
        return self.file.info["fingerprint"]

    def with_attribute(self, name: str, value: Any) -> Self:
        if name in COLUMNS:
            raise AttributeError(
                f"the {name} of a prepared file cannot be assigned; change them before `prepare`"
            )
        return super().with_attribute(name, value)

    def counts(self, side: Side) -> Tensor:
        return self.offsets(side).diff()

    def offsets(self, side: Side) -> Tensor:
        if side not in self._offsets:
            self._offsets[side] = torch.from_numpy(self._open_file.read(f"by_{side}.offsets"))
        return self._offsets[side]

    def grouped(self, side: Side) -> SparseRows:
        entries = (self.tensor(f"by_{side}.{part}") for part in SparseRows._fields[1:])
        return SparseRows(self.offsets(side), *entries)

    def read_rows(self, side: Side, start: int, stop: int) -> SparseRows:
        offsets = self.offsets(side)[start : stop + 1]
        first, last = int(offsets[0]), int(offsets[-1])
        names = [f"by_{side}.{part}" for part in SparseRows._fields[1:]]
        parts = [self.file.read(name, first, last) for name in names if name in self.file.places]
        return SparseRows(offsets - first, *map(torch.from_numpy, parts))

    def by_user(self, events: bool = False) -> ByUser:
        """The function reads the file, which may have been deleted or replaced by then."""
        file, prefix = self._open_file, EVENTS if events and self.merged_by else ""
        offsets = file.read(f"{prefix or 'by_user.'}offsets")
        return offsets, lambda: _read_by_user(file.unchecked(), prefix, offsets)

    @property
    def _log(self) -> Table:  # type: ignore[override]
        columns = {name: self.tensor(EVENTS + name) for name in COLUMNS}
        return Table(self.user_ids, self.item_ids, columns)

    def _is_edited(self) -> bool:
        """A write to a map changes this process's pages, and not the file."""
        return any(
            checksum(self.tensor(name).numpy()) != checksum(StoredArray(self._open_file, name))
            for name in COLUMNS
            if name in self._maps
        )

    def _merge(self, how: str, map: Callable[..., Iterator[Any]] = map) -> Merged:
        """Looks a block at a time first, so that a file to be streamed is not mapped whole."""
        for start, stop in block_spans(self.offsets("user"), 0, self.num_ids("user"), BLOCK // 8):
            rows = self.read_rows("user", start, stop)
            users = np.repeat(np.arange(stop - start, dtype=np.int32), rows.offsets.diff().numpy())
            if has_repeats(users, rows.columns.numpy()):
                return super()._merge(how, map)
        return Merged({}, None, 0, len(self))

    @lazy
    def _open_file(self) -> ArrayFile:
        return self.file.kept_open()

    def _read_ids(self, side: Side) -> Ids:
        prefix = f"{side}_ids."
        names = [name for name in self.file.places if name.startswith(prefix)]
        return ids_from_tensors(
            {name.removeprefix(prefix): torch.from_numpy(self.file.read(name)) for name in names}
        )


def _stored_columns(file: ArrayFile, prefix: str) -> dict[str, StoredArray]:
    names = [name for name in COLUMNS if prefix + name in file.places]
    return {name: StoredArray(file, prefix + name) for name in names}


def _read_by_user(file: ArrayFile, prefix: str, offsets: np.ndarray) -> Columns:
    """What the file does not hold grouped is sorted into place a block at a time."""
    stored = _stored_columns(file, prefix)
    users = stored.pop("user_rows")
    unsorted = [name for name in stored if prefix or name not in _GROUPED]
    grouped = {
        name: np.empty(len(users), column[:0].dtype)
        if name in unsorted
        else file.read(_GROUPED[name])
        for name, column in stored.items()
    }
    filled = offsets[:-1].copy()
    for block in blocks(len(users), max(BLOCK, len(filled))) if unsorted else []:
        places = np.arange(block.stop - block.start, dtype=np.int32)
        rows = group(users[block], places, places, (len(filled), len(places)))
        order, bounds = rows.columns.numpy(), rows.offsets.numpy()
        targets = np.repeat(filled - bounds[:-1], np.diff(bounds)) + places
        for name in unsorted:
            grouped[name][targets] = stored[name][block].take(order)
        filled += np.diff(bounds)
    return grouped
