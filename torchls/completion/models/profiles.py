"""Ways to weigh the items of a history: by their order, their number of events and their age."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models import clicks
from torchls.completion.models.events import Events
from torchls.completion.models.trend import ages


class Profiles(NamedTuple):
    """For each query's distinct items, in ascending order, these rows of `table`:

    - For each decay, the sum of decay^(steps back) over the item's events, scaled so that the
      query's profile has length 1. A decay of 1 counts each item once.
    - 1 / the query's number of items.
    - 1.
    - log(1 + number of events).
    - The same for each half-life, with an event counting half for every half-life of age.

    An item whose values add up to 0 or less has only zeros.
    """

    offsets: np.ndarray  # [queries + 1]
    items: np.ndarray  # int32 [entries]
    table: np.ndarray  # [profiles, entries]

    @property
    def pattern(self) -> SparseRows:
        """With values of 1."""
        return SparseRows(
            *map(torch.from_numpy, (self.offsets, self.items, np.ones(len(self.items))))
        )

    def mixed(self, weights: Sequence[float]) -> Tensor:
        """The weighted sum of the first few profiles, for each entry."""
        return torch.from_numpy(np.dot(weights, self.table[: len(weights)]))


def profiles_of(
    events: Events,
    count: int,
    decays: Sequence[float],
    half_lives: Sequence[float],
    time_quantiles: np.ndarray | None,
) -> Profiles:
    """Of `count` queries, which are the events' users. Times count only given their quantiles."""
    if len(decays) > 1:
        events = events.in_order(by_time=time_quantiles is not None)
    pairs, entries = np.unique(events.pairs(), return_inverse=True)
    queries, users, values = pairs >> 32, events.rows("user"), events.columns["values"]
    weights = clicks.entries(events.columns)
    weights *= (np.bincount(entries, values) > 0)[entries]
    counts = np.bincount(entries, weights)
    has = np.minimum(counts, 1)
    steps = (weights > 0).cumsum()
    steps_back = steps[users.searchsorted(users, "right") - 1] - steps
    table = []
    for decay in decays:
        profile = has if decay == 1 else np.bincount(entries, weights * decay**steps_back)
        lengths = np.sqrt(np.bincount(queries, profile * profile))
        table.append(profile / (lengths + (lengths == 0))[queries])
    table += [has / np.bincount(queries, has).clip(min=1)[queries], has, np.log1p(counts)]
    if half_lives and time_quantiles is not None:
        age = ages(time_quantiles, events.moments())
        decayed = (weights * np.exp2(age / -half_life) for half_life in half_lives)
        table += [np.log1p(np.bincount(entries, each)) for each in decayed]
    offsets = queries.searchsorted(np.arange(count + 1))
    return Profiles(offsets, pairs.astype(np.int32), np.array(table))
