"""Ratings in scratch files. They merge, split and group as in memory, but a piece at a time."""

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import Side, other
from torchls._core.sparse_rows import SparseRows, block_spans, group, row_offsets
from torchls.data import _splits
from torchls.data._converting.arrays import blocks
from torchls.data._ids import Ids
from torchls.data._preparing.disk_arrays import DiskArray, Table, dealt
from torchls.data._ratings import COLUMNS, MARKS, Ratings
from torchls.data._repeats import Columns, Merged, has_repeats, merge_repeats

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


class SpilledRatings(Ratings):
    """Just enough of `Ratings` to be written by `prepare`. A column needs only to give slices."""

    def __init__(self, user_ids: Ids, item_ids: Ids, scratch: Scratch, **columns: Any) -> None:
        self.user_ids, self.item_ids, self._scratch = user_ids, item_ids, scratch
        self._table = Table(scratch.folder, **columns)
        self._has_values = "values" in columns
        for block in [] if self._has_values else blocks(len(self), scratch.piece):
            self._table.write({"values": np.ones(block.stop - block.start, np.float32)})

    @classmethod
    def like(cls, ratings: Ratings, scratch: Scratch, columns: Any) -> "SpilledRatings":
        """These columns under the ids and marks of `ratings`."""
        spilled = cls(ratings.user_ids, ratings.item_ids, scratch, **columns)
        vars(spilled).update({name: getattr(ratings, name) for name in (*MARKS, "_report")})
        return spilled

    def __len__(self) -> int:
        return len(self._table["user_rows"])

    def split(self, fraction: float = 0.1, seed: int = 0) -> tuple[Ratings, Ratings]:
        held = DiskArray(self._scratch.folder, bool)
        for marks in _splits.at_random_in_blocks(len(self), fraction, seed):
            held.append(marks)
        train, test = Table(self._scratch.folder), Table(self._scratch.folder)
        for block in self._blocks():
            columns, marks = self._table.read(block), held[block]
            for part, rows in [(train, np.flatnonzero(~marks)), (test, np.flatnonzero(marks))]:
                part.write({name: column.take(rows) for name, column in columns.items()})
        return self._with(train), self._with(test)

    def _merged(self, how: str) -> Merged:
        """A run of users holds whole pairs. A row takes its position along, for the way back."""

        def numbered(block: slice) -> Columns:
            positions = np.arange(block.start, block.stop, dtype=np.min_scalar_type(len(self)))
            return self._table.read(block) | {"position": positions}

        count, first, kept = 0, len(self), Table(self._scratch.folder)
        if not self._has_repeats():
            return Merged(self._table, None, count, first)
        del self._by_user  # frees its files
        for _, columns in self._runs("user", (numbered(block) for block in self._blocks())):
            positions = columns.pop("position")
            merged = merge_repeats(columns, how)
            if merged.repeated:
                count, first = count + merged.repeated, min(first, int(positions[merged.first]))
            if how not in ("keep", "error"):
                positions = positions if merged.kept is None else positions[merged.kept]
                kept.write(merged.columns | {"position": positions})
        return Merged(self._in_file_order(kept) if kept else self._table, None, count, first)

    def _has_repeats(self) -> bool:
        """Most ratings have none, and then the grouping that shows it is the one to be written."""
        pieces = self._in_order_of_user()
        return any(has_repeats(piece["user_rows"], piece["item_rows"]) for piece in pieces)

    def _in_file_order(self, kept: Table) -> Table:
        folder, size = self._scratch.folder, min(self._scratch.piece, len(self))
        pieces = (kept.read(block) for block in blocks(len(kept["position"]), size))
        numbered = ((piece["position"] // size, piece) for piece in pieces)
        ordered = Table(folder)
        for columns in dealt(numbered, range(0, len(self), size), folder):
            order = columns.pop("position").argsort()
            ordered.write({name: column.take(order) for name, column in columns.items()})
        return ordered

    def _columns(self) -> dict[str, Any]:
        return {name: self._table[name] for name in COLUMNS if name in self._table}

    def _with(self, columns: Any) -> Ratings:
        return self if columns is self._table else self.like(self, self._scratch, columns)

    def _pair(self, row: int) -> tuple[Any, Any]:
        found = self._table.read(slice(row, row + 1))
        return self.user_ids[int(found["user_rows"][0])], self.item_ids[int(found["item_rows"][0])]

    def _grouped(self, side: Side) -> SparseRows:
        return self._by_user if side == "user" else self._group("item", self._in_order_of_user())

    @cached_property
    def _by_user(self) -> SparseRows:
        return self._group("user", self._pieces("user_rows", "item_rows", "values", "weights"))

    def _in_order_of_user(self) -> Iterator[Columns]:
        """So that each item's users ascend, as in a `TrainingView`."""
        offsets, *entries = self._by_user
        named = zip(("item_rows", "values", "weights"), entries, strict=True)
        table = Table(self._scratch.folder, **{n: each for n, each in named if each is not None})
        for start, stop in block_spans(offsets, 0, self.num_users, self._scratch.piece):
            bounds = offsets[start : stop + 1].numpy()
            users = np.repeat(np.arange(start, stop, dtype=np.int32), np.diff(bounds))
            yield table.read(slice(bounds[0], bounds[-1])) | {"user_rows": users}

    def _group(self, side: Side, pieces: Iterable[Columns]) -> SparseRows:
        table, width = Table(self._scratch.folder), len(self._offsets[other(side)]) - 1
        for (start, stop), run in self._runs(side, pieces):
            rows, partners = run[f"{side}_rows"] - start, run[f"{other(side)}_rows"]
            grouped = group(
                rows, partners, run["values"], (stop - start, width), run.get("weights")
            )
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
        def counts(name: str, rows: int) -> Tensor:
            parts = (torch.from_numpy(piece[name]) for piece in self._pieces(name))
            return reduce(Tensor.add_, (part.bincount(minlength=rows) for part in parts))

        return {
            "user": row_offsets(counts("user_rows", self.num_users)),
            "item": row_offsets(counts("item_rows", self.num_items)),
        }

    def _blocks(self) -> Iterator[slice]:
        return blocks(len(self), self._scratch.piece)

    def _pieces(self, *names: str) -> Iterator[Columns]:
        for block in self._blocks():
            yield {name: self._table[name][block] for name in names if name in self._table}
