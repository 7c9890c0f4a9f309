"""What comes after what in users' histories."""

from typing import Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows, identity_rows, row_offsets, row_sums
from torchls.completion.models import clicks
from torchls.completion.models.events import Events
from torchls.completion.models.scorer import SparseLinks
from torchls.data import Ratings
from torchls.data.internal import blocks
from torchls.kernels.neighbors import Paths, as_scipy, of_scipy, strongest_links

_MOST_EVENTS = 2**22  # the latest ones; each takes 8 bytes for every step of the window


class Sequences(NamedTuple):
    """Events, with each user's together and in order."""

    users: np.ndarray
    items: np.ndarray
    weights: np.ndarray
    num_items: int

    @classmethod
    def of(cls, train: Ratings) -> Self:
        """In the order of time, and of the log where times are equal or missing."""
        events = Events(train.table.events())
        if len(events) > _MOST_EVENTS:
            events = events[_latest(events)]
        events = events[clicks.entries(events.columns) > 0].in_order()
        weights = events.columns.get("weights", np.ones(len(events), np.float32))
        return cls(events.rows("user"), events.rows("item"), weights, train.num_items)

    def paths(self, window: int, direction: Literal[1, -1], dtype: torch.dtype) -> Paths:
        """From an item through each of its events to the item d steps on, with a weight of 1/d."""
        users, items, weights = (each[::direction].copy() for each in self[:3])
        ends = np.flatnonzero(np.diff(users, append=-1))
        lengths = (ends.repeat(np.diff(ends, prepend=-1)) - np.arange(len(users))).clip(max=window)
        offsets = row_offsets(torch.from_numpy(lengths))
        columns = np.empty(int(offsets[-1]), np.int32)
        strengths = torch.empty(len(columns), dtype=dtype, device="cpu")
        for steps in range(1, window + 1):
            events = np.flatnonzero(lengths >= steps)
            places = offsets.numpy()[events] + (steps - 1)
            columns[places] = items[events + steps]
            strengths.numpy()[places] = weights[events + steps] / steps
        following = SparseRows(offsets, torch.from_numpy(columns), strengths, strengths)
        scales = torch.from_numpy(weights).to(dtype)
        own = identity_rows(len(items), dtype)._replace(columns=torch.from_numpy(items))
        by_item = of_scipy(as_scipy(own, self.num_items, dtype).tocsc())
        return Paths(by_item, following, scales, self.num_items)


class Transitions(SparseLinks):
    """F_ij sums 1/d over the times that item j came d steps from item i, within a window.

    The links are the largest of each row, after dividing by the roots of F's row and column sums.
    """

    @classmethod
    def learn(cls, paths: Paths, k: int, like: Tensor) -> Self:
        outgoing = row_sums(paths.sources, row_sums(paths.users) * paths.user_scales)
        following = as_scipy(paths.users, paths.num_items, like.dtype)
        incoming = torch.from_numpy(following.T @ paths.user_scales.numpy())
        scales = clicks.inverse_power(incoming, 0.5).to(like.dtype)
        links = strongest_links(clicks.link_backend(), paths, scales, k)
        own = clicks.inverse_power(outgoing, 0.5).numpy()
        links.values.numpy()[:] *= own.repeat(links.offsets.diff().numpy())
        return cls(*links[:3]).to(like.device)


def _latest(events: Events) -> np.ndarray | slice:
    """About `_MOST_EVENTS` of them, and no more."""
    if (times := events.columns.get("times")) is None:
        return slice(-_MOST_EVENTS, None)
    start = np.quantile(times[:: len(times) // _MOST_EVENTS], 1 - _MOST_EVENTS / len(times))
    found = [np.flatnonzero(times[each] >= start) + each.start for each in blocks(len(times))]
    return np.concatenate(found)[-_MOST_EVENTS:]
