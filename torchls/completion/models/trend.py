"""What is popular, of all time and lately: the scorer of `Popular`, and a part of every blend."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, row_sums
from torchls._core.tensors import take_known
from torchls.completion.models import clicks
from torchls.completion.models.component import Component, require
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.queries import Queries
from torchls.completion.models.scorer import Parts, Scorer
from torchls.data import Ratings
from torchls.data.internal import blocks
from torchls.kernels.top_k import Scores

_QUANTILES, _SAMPLED_TIMES = 2**14, 2**21


class Trend(Component, Scorer):
    """Each item's number of users, of whom each counts half for every half-life of age.

    A half-life of None is all time, and comes last. Alone, it scores by the first half-life.
    """

    counts: Tensor  # [half-lives, items]

    def __init__(self, counts: Tensor, half_lives: Sequence[float | None]) -> None:
        super().__init__({"counts": counts}, half_lives=list(half_lives))

    @classmethod
    def learn(cls, train: Ratings, half_lives: Sequence[float], like: Tensor) -> Self:
        """From ratings without repeats, so a user counts once, at their latest time."""
        pairs = train.table.columns()
        quantiles = time_quantiles(train) if half_lives else None
        counts = np.zeros((len(half_lives) + 1, train.num_items))
        for block in blocks(len(train)):
            own = {name: column[block] for name, column in pairs.items()}
            weights, items = clicks.entries(own), own["item_rows"]
            age = 0 if quantiles is None else ages(quantiles, own["times"])
            for row, half_life in zip(counts, [*half_lives, None], strict=True):
                decayed = weights if half_life is None else weights * np.exp2(age / -half_life)
                row += np.bincount(items, decayed, len(row))
        return cls(torch.from_numpy(counts).to(like), [*half_lives, None])

    def scores(self, queries: Queries) -> Scores:
        return Scores((len(queries.known), self.counts.shape[1]), key_biases=self.fallback())

    def fallback(self) -> Tensor:
        return self.counts[0]

    def pair_scores(self, user_rows: Tensor, item_rows: Tensor, history: History) -> Tensor:
        return take_known(self.fallback(), item_rows.masked_fill(user_rows < 0, -1))

    def explain(self, user: int, interactions: SparseRows, item: int) -> Parts:
        return {"trend": (float(self.fallback()[item]), torch.zeros_like(interactions.values))}

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        """The users that an item has gained count as the latest."""
        if side == "item":
            sizes = row_sums(clicks.positive(rows)).to(self.counts)
            before = self.counts.T[indices]
            after = (before + (sizes - before[:, -1])[:, None]).clamp(min=0)
            change.write(self.counts.T, indices, after)

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        *half_lives, all_time = self.settings["half_lives"]
        for half_life in half_lives:
            check_number("half_life", half_life, positive=True)
        self._require_floats(counts=(len(half_lives) + 1, num_items))
        require(all_time is None and self.counts.min() >= 0, "its trend is impossible")

    def check_among(self, components: Mapping[str, Component]) -> None:
        require(len(components) == 1 or "blend" in components, "its blend has no weights")

    def grow(self, num_users: int, num_items: int) -> None:
        if more := num_items - self.counts.shape[1]:
            self.counts = torch.nn.functional.pad(self.counts, (0, more))


def time_quantiles(ratings: Ratings) -> np.ndarray:
    """The events' times in order: all of them, or evenly spaced ones if they are many."""
    times = ratings.table.events()["times"]
    times = np.sort(times[:: -(-len(times) // _SAMPLED_TIMES)]).astype(np.int64)
    step = -(-len(times) // _QUANTILES)
    return times[(len(times) - 1) % step :: step].copy()


def ages(quantiles: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The share of the log's events that came after each time, so no unit of time is assumed."""
    return 1 - quantiles.searchsorted(times, "right") / len(quantiles)
