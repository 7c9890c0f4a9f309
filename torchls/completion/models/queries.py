"""Who a request is for: users of the model, or visitors who are known only by their baskets."""

from typing import NamedTuple

import numpy as np
import torch

from torchls._core.sides import SIDES
from torchls._core.sparse_rows import SparseRows, take_rows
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

    def event_counts(self) -> SparseRows:
        """How many events each user has with each item, in float64."""
        users, places = np.unique(self.rows, return_inverse=True)
        events = self.history.events(users)
        pairs = {f"{side}_rows": events.rows(side) for side in SIDES}
        counts = Events(pairs | {"values": np.ones(len(events))}).summed()
        return take_rows(counts.grouped("user", users), torch.from_numpy(places))

    def seen(self) -> tuple[Lists, ...]:
        return self.history.seen(self.rows)


class Baskets(NamedTuple):
    rows: SparseRows  # of known items only

    @property
    def known(self) -> np.ndarray:
        offsets = self.rows.offsets.numpy()
        return offsets[1:] > offsets[:-1]

    def of(self, places: np.ndarray) -> "Baskets":
        """A place of -1 gives an empty basket."""
        if np.array_equal(places, np.arange(len(self.rows.offsets) - 1)):
            return self
        return Baskets(take_rows(self.rows, torch.from_numpy(places)))

    def interactions(self) -> SparseRows:
        return self.rows

    def event_counts(self) -> SparseRows:
        """A basket has no events, so its values stand for them."""
        return self.rows._replace(values=self.rows.values.double(), weights=None)

    def seen(self) -> tuple[Lists, ...]:
        offsets = self.rows.offsets.numpy()
        return (Lists(offsets, self.rows.columns.numpy(), np.arange(len(offsets) - 1)),)


Queries = Users | Baskets
