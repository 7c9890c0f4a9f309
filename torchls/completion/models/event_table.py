"""Each user's events, in a table where a change costs only the rows that it touches."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchls._core.forks import lazy
from torchls._core.sparse_rows import block_spans
from torchls.completion.models.events import DEFAULTS, Columns, Events, common_dtypes
from torchls.kernels.top_k import Lists

_BLOCK_EVENTS = 2**22
_NO_COLUMNS = {"item_rows": np.zeros(0, np.int32), "values": np.zeros(0, np.float32)}
NO_EVENTS = Events({"user_rows": np.zeros(0, np.int32), **_NO_COLUMNS})


class Segment:
    """Compressed sparse rows: row r is the events of `users[r]`, or of user r if that is None.

    The columns may come as a function, which is called when they are first needed. So training
    never loads a prepared file for its history.
    """

    def __init__(
        self, offsets: np.ndarray, columns: Columns | Callable[[], Columns], users: Any = None
    ) -> None:
        self.offsets, self._source, self.users = offsets, columns, users
        self.size = int(offsets[-1]) + len(offsets)

    @lazy
    def columns(self) -> Columns:
        return self._source() if callable(self._source) else self._source

    @lazy
    def buffers(self) -> tuple[memoryview, memoryview]:
        """The offsets and items, in the form that the native kernels take most quickly."""
        return self.offsets.data, self.columns["item_rows"].data

    @lazy
    def lengths(self) -> np.ndarray:
        """Of the rows, and then 0 for a row of -1."""
        return np.diff(self.offsets, append=self.offsets[-1])

    def all_users(self) -> np.ndarray:
        return np.arange(len(self.offsets) - 1) if self.users is None else self.users

    def rows(self, users: np.ndarray) -> np.ndarray:
        """-1 for the users that have no row here."""
        if self.users is None:
            return np.where(users < len(self.offsets) - 1, users, -1)
        rows = self.users[:-1].searchsorted(users)
        return np.where(self.users[rows] == users, rows, -1)

    def row(self, user: int) -> int:
        if self.users is None:
            return user if user < len(self.offsets) - 1 else -1
        row = bisect_left(self.users.data, user)
        return row if row < len(self.users) and self.users.item(row) == user else -1


@dataclass(frozen=True, eq=False)
class EventTable:
    """An immutable log-structured table: a user's row is the one in the last segment that has it.

    Each segment is less than half the size of the one before, so there are few of them, and an
    event is copied only a logarithmic number of times. A user of -1 has an empty row.
    """

    segments: tuple[Segment, ...] = ()

    def find(self, user: int) -> tuple[Segment, int] | None:
        """Where one user's row is. This takes no NumPy call, as a single request would notice."""
        for segment in self.segments[::-1]:
            if (row := segment.row(user)) >= 0:
                return segment, row
        return None

    def lengths(self, users: np.ndarray) -> np.ndarray:
        lengths = np.zeros(len(users), np.int64)
        for segment, rows in self._located(users):
            lengths += segment.lengths[rows]
        return lengths

    def item_lists(self, users: np.ndarray) -> list[Lists]:
        """The users' items for the top-k search, which reads them in place."""
        return [
            Lists(segment.offsets, segment.columns["item_rows"], rows)
            for segment, rows in self._located(users)
        ]

    def take(self, users: np.ndarray) -> tuple[np.ndarray, Columns]:
        """These users' rows, as offsets and columns. They must not be written to."""
        if len(users) == 1 and (user := users.item()) >= 0 and (found := self.find(user)):
            segment, row = found
            start, stop = segment.offsets[row : row + 2].tolist()
            columns = {name: column[start:stop] for name, column in segment.columns.items()}
            return np.array([0, stop - start]), columns
        offsets = offsets_of(self.lengths(users))
        dtypes = common_dtypes([segment.columns for segment in self.segments] or [_NO_COLUMNS])
        columns = {
            name: np.full(offsets[-1], DEFAULTS.get(name, 0), dtype)
            for name, dtype in dtypes.items()
        }
        for start, stop in spans(offsets) if offsets[-1] else ():
            for segment, rows in self._located(users[start:stop]):
                places = np.flatnonzero(rows >= 0)
                sources = _positions(segment.offsets, rows[places])
                targets = _positions(offsets, start + places)
                for name, column in segment.columns.items():
                    columns[name][targets] = column[sources]
        return offsets, columns

    def events(self, users: np.ndarray, owners: np.ndarray | None = None) -> Events:
        """With `owners` as their users, if given."""
        if not self.segments:
            return NO_EVENTS
        offsets, columns = self.take(users)
        owners = (users if owners is None else owners).astype(np.int32)
        return Events({"user_rows": owners.repeat(offsets[1:] - offsets[:-1]), **columns})

    def whole(self, num_users: int) -> tuple[np.ndarray, Columns]:
        """As `take` for all users, but with no copy where there is one segment."""
        if len(self.segments) != 1:
            return self.take(np.arange(num_users))
        return offsets_of(self.lengths(np.arange(num_users))), self.segments[0].columns

    def users_with(self, items: np.ndarray) -> np.ndarray:
        """Those who have, or once had, any of the items in this mask. It reads the whole table."""
        found = [np.zeros(0, np.int64)]
        for segment in self.segments:
            positions = np.flatnonzero(items[segment.columns["item_rows"]])
            found.append(segment.all_users()[segment.offsets.searchsorted(positions, "right") - 1])
        return np.unique(np.concatenate(found))

    def replaced(self, users: np.ndarray, events: Events) -> "EventTable":
        """With these events as the whole rows of these ascending users."""
        if not events and not self.lengths(users).any():
            return self
        columns = events.sorted_by("user").columns
        offsets = np.append(columns.pop("user_rows").searchsorted(users), len(events))
        segments = [*self.segments, Segment(offsets, columns, users)]
        while len(segments) > 1 and segments[-2].size <= 2 * segments[-1].size:
            users = np.union1d(segments[-2].all_users(), segments[-1].all_users())
            offsets, columns = EventTable(tuple(segments[-2:])).take(users)
            segments[-2:] = [Segment(offsets, columns, users)]
        return EventTable(tuple(segments))

    def _located(self, users: np.ndarray) -> Iterator[tuple[Segment, np.ndarray]]:
        """Each segment with the users' rows in it; -1 where a user's row is elsewhere."""
        for segment in self.segments[::-1]:
            yield segment, (rows := segment.rows(users))
            if segment is not self.segments[0]:
                users = np.where(rows < 0, users, -1)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], lengths.cumsum()])


def spans(offsets: np.ndarray) -> Iterable[tuple[int, int]]:
    """Runs of rows with a bounded number of events, which bounds the temporary memory."""
    if offsets[-1] <= _BLOCK_EVENTS:
        return [(0, len(offsets) - 1)]
    return block_spans(torch.from_numpy(offsets), 0, len(offsets) - 1, _BLOCK_EVENTS)


def _positions(offsets: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of all entries of these rows."""
    lengths = offsets[rows + 1] - offsets[rows]
    positions = (offsets[rows + 1] - lengths.cumsum()).repeat(lengths)
    return np.add(positions, np.arange(len(positions)), out=positions)
