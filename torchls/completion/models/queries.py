"""Who a request is for: users of the model, or visitors who are known only by their baskets."""

from typing import NamedTuple

import numpy as np
import torch

from torchls._core.sparse_rows import SparseRows, take_rows
from torchls.completion.models.event_table import EventTable
from torchls.completion.models.events import Events
from torchls.completion.models.history import History
from torchls.kernels.top_k import Lists


class Users(NamedTuple):
    rows: np.ndarray  # -1 for an unknown user
    history: History

    @property
    def known(self) -> np.ndarray:
        return self.rows >= 0

    def of(self, places: np.ndarray) -> "Users":
        return Users(self.rows[places], self.history)

    def interactions(self) -> SparseRows:
        return self.history.rows(self.rows)

    def events(self) -> Events:
        """Unsummed, with a query's place as the user."""
        return self.history.events(self.rows, np.arange(len(self.rows)))

    def seen(self) -> tuple[Lists, ...]:
        return self.history.seen(self.rows)


class Baskets(NamedTuple):
    rows: SparseRows  # of known items only
    log: EventTable  # the events behind them, in order
    places: np.ndarray  # each basket's row in `log`

    @classmethod
    def of_events(cls, events: Events, count: int, sums_events: bool) -> "Baskets":
        """A basket's position is its events' user."""
        places = np.arange(count)
        rows = (events.summed() if sums_events else events).grouped("user", places)
        return cls(rows, EventTable().replaced(places, events), places)

    @property
    def known(self) -> np.ndarray:
        offsets = self.rows.offsets.numpy()
        return offsets[1:] > offsets[:-1]

    def of(self, places: np.ndarray) -> "Baskets":
        if np.array_equal(places, np.arange(len(self.rows.offsets) - 1)):
            return self
        return Baskets(
            take_rows(self.rows, torch.from_numpy(places)), self.log, self.places[places]
        )

    def interactions(self) -> SparseRows:
        return self.rows

    def events(self) -> Events:
        return self.log.events(self.places, np.arange(len(self.places)))

    def seen(self) -> tuple[Lists, ...]:
        offsets = self.rows.offsets.numpy()
        return (Lists(offsets, self.rows.columns.numpy(), np.arange(len(offsets) - 1)),)


Queries = Users | Baskets
