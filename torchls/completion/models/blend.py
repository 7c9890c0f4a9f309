"""A weighted sum of scorers, as `Blend` trains it.

A scorer gives several signals, each with a weight. Most are its links from one profile of the
user's history, such as the latest items or all of them. Links are linear, so the profiles are
weighted and added up first, and a request costs each scorer's work once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchls._core.forks import lazy
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, identity_rows, sparse_product
from torchls.completion.models.blend_weights import PRIOR_COUNTS, BlendWeights, Weights
from torchls.completion.models.factors import Factors
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.low_rank_links import LowRankLinks
from torchls.completion.models.profiles import Profiles
from torchls.completion.models.queries import Queries, Users
from torchls.completion.models.scorer import ItemLinks, Parts, Scorer, pick_pairs
from torchls.completion.ranking.search import scores_at
from torchls.kernels.top_k import DenseTerm, Scores
from torchls.solvers import lstsq

_SAMPLED_ITEMS = 256  # that stand for the catalogue in an explanation


@dataclass(frozen=True)
class Blended(Scorer):
    """Stands for all the scorers of a model that has `BlendWeights`."""

    factors: Factors
    components: dict[str, Any]
    include_seen: bool

    @property
    def blend(self) -> BlendWeights:
        return cast(BlendWeights, self.components["blend"])

    @property
    def weights(self) -> Weights:
        return cast(Weights, self.blend.settings["repeats" if self.include_seen else "new"])

    def scores(self, queries: Queries) -> Scores:
        return Signals(self, queries).weighted(self.weights)

    def fallback(self) -> Tensor:
        """The trend, with all half-lives alike. Learned weights hold only beside other signals."""
        count = len(self.components["trend"].counts)
        return self.trend([1 / count] * count + [0.0] * count)

    def pair_scores(self, user_rows: Tensor, item_rows: Tensor, history: History) -> Tensor:
        found = pick_pairs(
            lambda users: self.scores(Users(users, history)), user_rows, item_rows, self.num_items
        )
        return found.to(self.blend.directions)

    def explain(self, user: int, interactions: SparseRows, item: int) -> Parts:
        signals = Signals(self, Users(np.array([user]), self.factors.solver.history))
        weights = dict(self.weights)
        parts = self.banded(weights.pop("factors")).explain(user, interactions, item)
        nothing = torch.zeros_like(interactions.values)
        parts["trend"] = float(self.trend(weights.pop("trend"))[item]), nothing
        # Each of the user's items is scored as a basket of its own. What it adds to all items alike
        # explains nothing, so that goes to the baseline.
        trained = np.flatnonzero(self.factors.solver.history.trained_items)
        keys = np.append(item, trained[:: len(trained) // _SAMPLED_ITEMS + 1])
        keys, columns = np.unique(keys, return_inverse=True)
        places = torch.searchsorted(signals.profiles.pattern.columns, interactions.columns)
        singles = identity_rows(len(places), torch.float64)._replace(columns=interactions.columns)
        for name, own in weights.items():
            scores = self.linked(name, singles, signals.profiles.mixed(own)[places])
            each = scores_at(scores, np.tile(keys, (len(places), 1)))[:, columns]
            parts[name] = float(each[:, 0].sum()), each[:, 0] - each[:, 1:].mean(1)
        return parts

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        for scorer in (self.factors, *self.components.values()):
            if isinstance(scorer, Scorer | LowRankLinks):
                scorer.fold_in(side, indices, rows, history, change)

    @property
    def num_items(self) -> int:
        return len(self.factors.solver.history.item_counts)

    def projected(self, scores: Scores) -> Tensor:
        """Queries [any, rank + 1] for the item factors with the fallback as their last column.

        The other dense terms and the trend are fitted to those columns by least squares.
        """
        (queries, keys), *others = scores.dense

        def compute() -> Tensor:
            design = torch.column_stack([keys, self.fallback()])
            biases = self.trend(self.weights["trend"])
            targets = torch.column_stack([biases, *(term.keys for term in others)])
            return lstsq(design - design.mean(0), targets, rcond=1e-4).solution.to(keys)

        fitted = self.factors.solver.cache.get("projection", keys, compute, self.blend)
        rest = torch.column_stack(
            [queries.new_ones(len(queries)), *(term.queries for term in others)]
        )
        return torch.nn.functional.pad(queries, (0, 1)) + rest @ fitted.T

    def trend(self, weights: Sequence[float]) -> Tensor:
        """Biases [items]. They are 0 for an item without users, which keeps it out of lists."""
        counts = self.components["trend"].counts

        def compute() -> Tensor:
            signals = torch.cat([(counts / prior).log1p() for prior in PRIOR_COUNTS])
            return (signals * signals.new_tensor(weights)[:, None]).sum(0)

        return self.factors.solver.cache.get(("trend", *weights), counts, compute)

    def banded(self, weights: Sequence[float]) -> Factors:
        """The factors' scorer, with a weight for each band of directions."""
        directions, (scales, rest) = self.blend.directions, self.blend.band_scales(weights)

        def stretch(vectors: Tensor) -> Tensor:
            return (vectors @ directions * scales) @ directions.T + rest * vectors

        return replace(self.factors, stretch=stretch)

    def linked(self, name: str, items: SparseRows, weights: Tensor) -> Scores:
        """The scores that one scorer's links give to these items, with a weight for each entry."""
        if name == "taste":
            table = keys = self.factors.solver.tables["item"].factors
        elif isinstance(scorer := self.components[name], LowRankLinks):
            table, keys = scorer.sources, scorer.targets
        else:
            return cast(ItemLinks, scorer).scores_of(items._replace(weights=weights))
        entries = items.offsets.to(table.device), items.columns.to(table.device)
        queries = sparse_product(SparseRows(*entries, weights.to(table)), table)
        queries = queries @ cast(Tensor, self.blend.inverse_gram) if name == "taste" else queries
        return Scores((len(queries), len(keys)), (DenseTerm(queries, keys),))


@dataclass(frozen=True)
class Signals:
    """Of some queries, to be weighted in any number of ways."""

    scorers: Blended
    queries: Queries

    @lazy
    def profiles(self) -> Profiles:
        return self.scorers.blend.profiles(self.queries.events(), len(self.queries.known))

    def weighted(self, weights: Weights) -> Scores:
        return reduce(Scores.plus, (self._scores(name, own) for name, own in weights.items()))

    def _scores(self, name: str, weights: list[float]) -> Scores:
        scorers = self.scorers
        if name == "factors":
            return scorers.banded(weights).scores(self.queries)
        if name == "trend":
            shape = len(self.queries.known), scorers.num_items
            return Scores(shape, key_biases=scorers.trend(weights))
        return scorers.linked(name, self.profiles.pattern, self.profiles.mixed(weights))
