"""Reading a file into `SpilledTable`."""

from typing import Any

import numpy as np

from torchls.data._converting.arrays import BLOCK, blocks
from torchls.data._converting.options import Options
from torchls.data._ids import Ids, distinct_ids, factorize_integers
from torchls.data._preparing.disk_arrays import DiskArray
from torchls.data._preparing.spilled import Scratch, SpilledTable
from torchls.data._reading.collect import Collector
from torchls.data._reading.id_column import IdColumn
from torchls.data._table import Table


class SpillingCollector(Collector):
    """Keeps the columns in scratch files, and only the distinct ids in memory."""

    def __init__(self, options: Options, scratch: Scratch) -> None:
        super().__init__(options)
        self._scratch = scratch
        self._users, self._items = _SpilledIds(scratch), _SpilledIds(scratch)

    def _new_column(self, dtype: Any) -> Any:
        return DiskArray(self._scratch.folder, dtype)

    def _as_table(self, user_ids: Ids, item_ids: Ids, columns: dict[str, Any]) -> Table:
        return SpilledTable(user_ids, item_ids, columns, self._scratch)


class _SpilledIds(IdColumn):
    def __init__(self, scratch: Scratch) -> None:
        super().__init__()
        self._scratch = scratch
        self._numbers: Any = DiskArray(scratch.folder, np.int32)

    def finish(self) -> tuple[Ids, Any]:
        numbers, rows = self._numbers, DiskArray(self._scratch.folder, np.int32)
        del self._numbers  # its file goes on return
        # Ids alone take little room, and short pieces of them would seem scattered, which is slow.
        size = max(self._scratch.piece, min(4 * self._scratch.piece, BLOCK))
        pieces = list(blocks(len(numbers), size))
        if self._numbering is not None:
            ids, row_of_code = self._numbering.finish()
            for piece in pieces:
                rows.append(row_of_code.take(numbers[piece]))
            return ids, rows
        distinct, spans = np.zeros(0, dtype=np.int64), []
        for piece in pieces:
            found, rows[piece] = factorize_integers(numbers[piece], overwrite=True)
            distinct = _union(distinct, found)
            spans.append(slice(piece.start, piece.start + len(found)))
            numbers[spans[-1]] = found  # the piece's own ids are no longer needed
        for piece, span in zip(pieces, spans, strict=True):
            rows[piece] = distinct.searchsorted(numbers[span]).astype(np.int32).take(rows[piece])
        return distinct_ids(distinct), rows


def _union(ascending: np.ndarray, more: np.ndarray) -> np.ndarray:
    joined = np.concatenate([ascending, more])
    joined.sort(kind="stable")  # which merges two sorted runs in one pass
    return joined[np.r_[True, joined[1:] != joined[:-1]]]
