"""From cells to ratings. Every format ends here, so all of them treat bad and empty cells alike."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchls.data._converting.arrays import time_columns
from torchls.data._converting.arrow import lengths, to_numpy
from torchls.data._converting.numbers import Words, spelling_of
from torchls.data._converting.options import Options
from torchls.data._converting.times import Times
from torchls.data._reading.id_column import IdPart, id_part
from torchls.data._reading.text.blocks import UNDECODABLE, Block
from torchls.data._reading.text.splitting import Cells

_BAD_WEIGHT = "the weight is not a finite number of 0 or more"


@dataclass
class Chunk:
    """A run of ratings, and what was left out of it."""

    users: IdPart
    items: IdPart
    columns: dict[str, np.ndarray]  # the others, by their names in Ratings
    bad: int
    first_bad: str | None
    empty: int
    first_empty: str | None
    time_problem: str | None
    time_unit: str | None


Task = Callable[[], Chunk]


class Converter:
    """Converts the cells of one source, whose first cells show how it writes numbers and dates."""

    def __init__(self, first: Cells, options: Options, delimiter: str | None = None) -> None:
        self._numbers = {
            role: spelling_of(first.columns[role], role, options, delimiter)
            for role in ("value", "weight")
            if role in first.columns
        }
        # Beside a decimal comma, 1.234 is not the plain number that it seems.
        self.needs_text = any(
            isinstance(each, Words) or each.decimal == "," for each in self._numbers.values()
        )
        times = first.columns.get("time")
        self._times = None if times is None else Times(times, options.date_order, options.time_unit)
        self._needs_times = options.time is not None

    def convert(self, cells: Cells) -> Chunk:
        faults, lines = cells.faults, cells.lines
        for role in ("user", "item"):
            _check_ids(cells, role)
        columns = {}
        for role, numbers in self._numbers.items():
            columns[f"{role}s"], reasons = numbers.parse(cells.columns.pop(role))
            for reason, mask in reasons.items():
                faults.add(lines[mask], reason if role == "value" else _BAD_WEIGHT)
        empty = np.isnan(columns["values"]) if "values" in columns else np.zeros(len(lines), bool)
        if "weights" in columns:
            faults.add(lines[~((columns["weights"] >= 0) | empty)], _BAD_WEIGHT)
        time_problem = None
        if self._times is not None:
            seconds, nanoseconds, reasons = self._times.parse(cells.columns.pop("time"))
            if not (time_problem := self._judge_times(cells, reasons, empty)):
                columns |= time_columns(seconds, nanoseconds)
        good = ~faults.dropped[lines] if faults.dropped.any() else np.ones(len(lines), dtype=bool)
        empty_lines = lines[good & empty]
        kept = good & ~empty
        cells.keep(kept)
        index = slice(None) if kept.all() else kept
        return Chunk(
            id_part(cells.columns["user"]),
            id_part(cells.columns["item"]),
            {name: column[index] for name, column in columns.items()},
            faults.count,
            faults.describe_first(),
            len(empty_lines),
            faults.origin.describe(int(empty_lines[0])) if len(empty_lines) else None,
            time_problem,
            self._times.unit if self._times and kept.any() else None,
        )

    def _judge_times(
        self, cells: Cells, reasons: dict[str, np.ndarray], empty: np.ndarray
    ) -> str | None:
        """Training needs no times, so unless they were asked for, a bad one costs no rating."""
        for reason, mask in reasons.items():
            lines = cells.lines[mask & ~empty]
            if self._needs_times:
                cells.faults.add(lines, reason)
            elif len(lines := lines[~cells.faults.dropped[lines]]):
                return f"{cells.faults.origin.describe(int(lines[0]))}: {reason}"
        return None


def block_tasks(
    blocks: Iterable[Block], split: Callable[..., Cells], options: Options, delimiter: str | None
) -> Iterator[Task]:
    """The first block with any rows is split at once, to set up the converter for the rest."""

    def split_and_convert(block: Block) -> Chunk:
        return converter.convert(split(block, typed=not converter.needs_text))

    blocks = (block for block in blocks if block.text)
    for block in blocks:
        cells = split(block, typed=options.decimal != "," and not options.events)
        converter, has_rows = Converter(cells, options, delimiter), len(cells.lines) > 0
        yield partial(converter.convert, cells)
        if has_rows:
            break
    for block in blocks:
        yield partial(split_and_convert, block)


def _check_ids(cells: Cells, role: str) -> None:
    ids, faults = cells.columns[role], cells.faults
    if ids.null_count:
        faults.add(cells.lines[to_numpy(ids.is_null())], f"the {role} id is empty")
    if not pa.types.is_string(ids.type):
        return
    if not (sizes := lengths(ids)).all():
        faults.add(cells.lines[sizes == 0], f"the {role} id is empty")
    if isinstance(faults.origin, Block) and UNDECODABLE.encode() in faults.origin.text:
        faults.add(
            cells.lines[to_numpy(pc.match_substring(ids, UNDECODABLE))],
            f"the {role} id has bytes that are not text in the file's encoding; set encoding",
        )
