"""Ratings in scratch files. They merge, split and group as in memory, but a piece at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import SparseRows, block_spans, row_offsets
from torchls.data._converting.arrays import blocks
from torchls.data._ids import Ids
from torchls.data._preparing.disk_arrays import DiskArray, DiskColumns, dealt
from torchls.data._preparing.prepared import EVENTS, PreparedTable
from torchls.data._repeats import Columns, Merged, among_pairs, has_repeats, merge_repeats
from torchls.data._table import COLUMNS, Halves, Table, group_by

# A piece with every column, its copies and its sort keys, and room left for Python and torch.
_BYTES_PER_RATING = 256
_SMALLEST_PIECE = 1 << 16  # the number of writes grows with the square of the number of pieces


class Scratch(NamedTuple):
    """Where the files go, and how many ratings are in memory at once."""

    folder: Path
    piece: int

    @classmethod
    def within(cls, budget: int, folder: Path) -> "Scratch":
        return cls(folder, max(budget // _BYTES_PER_RATING, _SMALLEST_PIECE))


class SpilledTable(Table):
    """Just enough of a table to be split and written by `prepare`. Its columns give only slices."""

    def __init__(
        self, user_ids: Ids, item_ids: Ids, columns: dict[str, Any], scratch: Scratch
    ) -> None:
        self.user_ids, self.item_ids, self._scratch = user_ids, item_ids, scratch
        self._columns, self._piece = DiskColumns(scratch.folder, **columns), scratch.piece
        self.has_values = "values" in columns
        for block in [] if self.has_values else self._blocks():
            self._columns.write({"values": np.ones(block.stop - block.start, np.float32)})

    @classmethod
    def of(cls, source: Table, scratch: Scratch) -> Table:
        """The same rows and events, where they lie."""
        how, stored = source.merged_by, source if isinstance(source, PreparedTable) else None
        columns = source.columns() if stored is None else stored.unmapped()
        table = cls(source.user_ids, source.item_ids, columns, scratch).with_flags_of(source)
        table.report = source.report
        if how is None:
            return table
        events = source.events() if stored is None else stored.unmapped(EVENTS)
        return table.with_log(table.with_columns(events), how)

    def __len__(self) -> int:
        return len(self._columns["user_rows"])

    @property
    def has_times(self) -> bool:
        return "times" in self._columns

    def columns(self) -> dict[str, Any]:
        return {name: self._columns[name] for name in COLUMNS if name in self._columns}

    def with_columns(self, columns: dict[str, Any]) -> Table:
        table = SpilledTable(self.user_ids, self.item_ids, columns, self._scratch)
        return table.with_flags_of(self)

    def offsets(self, side: Side) -> Tensor:
        return self._offsets[side]

    def grouped(self, side: Side) -> SparseRows:
        return self._user_rows if side == "user" else self._group("item", self._in_order_of_user())

    def _rows_checksum(self) -> int:
        return 0  # no user can edit these rows

    def _joined(self, masks: Iterator[np.ndarray]) -> DiskArray:
        joined = DiskArray(self._scratch.folder, bool)
        for mask in masks:
            joined.append(mask)
        return joined

    def _halves(self, held: DiskArray) -> Halves:
        train, test = DiskColumns(self._scratch.folder), DiskColumns(self._scratch.folder)
        for block in self._blocks():
            columns, mask = self._columns.read(block), held[block]
            for part, rows in [(train, np.flatnonzero(~mask)), (test, np.flatnonzero(mask))]:
                part.write({name: column.take(rows) for name, column in columns.items()})
        return self.with_columns(train), self.with_columns(test)

    def _among(self, pairs: Any) -> DiskArray:
        """`pairs` are some of this table's own, so they fit the room of its runs of users."""
        found, names = DiskColumns(self._scratch.folder), ("user_rows", "item_rows")
        wanted = self._runs("user", pairs._pieces(*names))
        for (_, own), (_, theirs) in zip(self._numbered_runs(*names), wanted, strict=True):
            found.write({"mask": among_pairs(own, theirs), "position": own["position"]})
        return self._in_file_order(found)["mask"]

    def _merge(self, how: str, map: Callable[..., Iterator[Any]] = map) -> Merged:
        count, first, kept = 0, len(self), DiskColumns(self._scratch.folder)
        if not self._has_repeats():
            return Merged(self._columns, None, count, first)
        del self._user_rows  # frees its files
        for _, columns in self._numbered_runs(*self._columns):
            positions = columns.pop("position")
            merged = merge_repeats(columns, how)
            if merged.repeated:
                count, first = count + merged.repeated, min(first, int(positions[merged.first]))
            if how not in ("keep", "error"):
                positions = positions if merged.kept is None else positions[merged.kept]
                kept.write(merged.columns | {"position": positions})
        return Merged(self._in_file_order(kept) if kept else self._columns, None, count, first)

    def _numbered_runs(self, *names: str) -> Iterator[tuple[tuple[int, int], Columns]]:
        """A run of users holds whole pairs. A row takes its position along, for the way back."""
        dtype = np.min_scalar_type(len(self))
        numbered = (
            piece | {"position": np.arange(block.start, block.stop, dtype=dtype)}
            for block, piece in zip(self._blocks(), self._pieces(*names), strict=True)
        )
        return self._runs("user", numbered)

    def _has_repeats(self) -> bool:
        """Most ratings have none, and then the grouping that shows it is the one to be written."""
        pieces = self._in_order_of_user()
        return any(has_repeats(piece["user_rows"], piece["item_rows"]) for piece in pieces)

    def _in_file_order(self, kept: DiskColumns) -> DiskColumns:
        folder, size = self._scratch.folder, min(self._scratch.piece, len(self))
        pieces = (kept.read(block) for block in blocks(len(kept["position"]), size))
        numbered = ((piece["position"] // size, piece) for piece in pieces)
        ordered = DiskColumns(folder)
        for columns in dealt(numbered, range(0, len(self), size), folder):
            order = columns.pop("position").argsort()
            ordered.write({name: column.take(order) for name, column in columns.items()})
        return ordered

    @cached_property
    def _user_rows(self) -> SparseRows:
        return self._group("user", self._pieces("user_rows", "item_rows", "values", "weights"))

    def _in_order_of_user(self) -> Iterator[Columns]:
        """So that each item's users ascend, as in a `TrainingTable`."""
        offsets, *entries = self._user_rows
        named = zip(("item_rows", "values", "weights"), entries, strict=True)
        table = DiskColumns(
            self._scratch.folder, **{n: each for n, each in named if each is not None}
        )
        for start, stop in block_spans(offsets, 0, len(offsets) - 1, self._scratch.piece):
            bounds = offsets[start : stop + 1].numpy()
            users = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(bounds))
            yield table.read(slice(bounds[0], bounds[-1])) | {"user_rows": users}

    def _group(self, side: Side, pieces: Iterable[Columns]) -> SparseRows:
        table, width = DiskColumns(self._scratch.folder), self.num_ids(other(side))
        for (start, stop), run in self._runs(side, pieces):
            run[f"{side}_rows"] -= start
            grouped = group_by(side, run, (stop - start, width))
            entries = zip(SparseRows._fields[1:], grouped[1:], strict=True)
            table.write({name: each.numpy() for name, each in entries if each is not None})
        return SparseRows(self._offsets[side], **table)

    def _runs(
        self, side: Side, pieces: Iterable[Columns]
    ) -> Iterator[tuple[tuple[int, int], Columns]]:
        """Runs of users or of items, as (start, stop), with about a piece of ratings each."""
        offsets = self._offsets[side]
        spans = block_spans(offsets, 0, len(offsets) - 1, self._scratch.piece)
        numbers = np.arange(len(spans), dtype=np.min_scalar_type(len(spans)))
        run_of_row = np.repeat(numbers, [stop - start for start, stop in spans])
        numbered = ((run_of_row.take(piece[f"{side}_rows"]), piece) for piece in pieces)
        starts = [int(offsets[start]) for start, _ in spans]
        return zip(spans, dealt(numbered, starts, self._scratch.folder), strict=True)

    @cached_property
    def _offsets(self) -> dict[Side, Tensor]:
        def counts(side: Side) -> Tensor:
            name, length = f"{side}_rows", self.num_ids(side)
            parts = (torch.from_numpy(piece[name]) for piece in self._pieces(name))
            return reduce(Tensor.add_, (part.bincount(minlength=length) for part in parts))

        return {side: row_offsets(counts(side)) for side in SIDES}

    def _blocks(self) -> Iterator[slice]:
        return blocks(len(self), self._scratch.piece)

    def _pieces(self, *names: str) -> Iterator[Columns]:
        for block in self._blocks():
            yield {name: self._columns[name][block] for name in names if name in self._columns}
