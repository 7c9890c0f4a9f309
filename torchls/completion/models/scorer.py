"""A scorer gives some terms of a model's score. The model adds up those of all its scorers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, check_pattern, entries_of, row_offsets
from torchls.completion.models import clicks
from torchls.completion.models.component import Component, lengthened
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.queries import Queries, Users
from torchls.completion.ranking import Explanation
from torchls.data import Ids
from torchls.kernels.top_k import Scores, SparseTerm, all_scores

_BLOCK_SCORES = 2**24

# By a scorer's name: its part of one pair's score, and on the CPU what each interaction adds to it.
Parts = dict[str, tuple[float, Tensor]]


class Scorer(ABC):
    """Only `fold_in` may change anything: the other methods run on many threads at once."""

    @abstractmethod
    def scores(self, queries: Queries) -> Scores:
        """Its terms for all items. Every one of the queries is known."""

    @abstractmethod
    def pair_scores(self, user_rows: Tensor, item_rows: Tensor, history: History) -> Tensor:
        """The sum of its terms for each pair, without shift or scale. A row of -1 is unknown."""

    @abstractmethod
    def explain(self, user: int, interactions: SparseRows, item: int) -> Parts: ...

    @abstractmethod
    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        """Learn the rows at these indices from their ratings. `history` is as it was before."""

    def fallback(self) -> Tensor | None:
        """Scores [items] for a user of whom nothing is known, if it has better than popularity."""
        return None


class ItemLinks(Component, Scorer):
    """Scores an item by the links to it from the user's own items."""

    @abstractmethod
    def term(self, interactions: SparseRows) -> SparseTerm: ...

    def scores(self, queries: Queries) -> Scores:
        return self.scores_of(queries.interactions())

    def scores_of(self, interactions: SparseRows) -> Scores:
        sources, links = term = self.term(interactions)
        num_items = len(links.offsets) - 1 if isinstance(links, SparseRows) else len(links)
        return Scores((len(sources.offsets) - 1, num_items), sparse=(term,))

    def pair_scores(self, user_rows: Tensor, item_rows: Tensor, history: History) -> Tensor:
        def scores_of(users: np.ndarray) -> Scores:
            return self.scores(Users(users, history))

        found = pick_pairs(scores_of, user_rows, item_rows, len(history.item_counts))
        return found.to(next(each for each in self.buffers() if each.is_floating_point()))

    def explain(self, user: int, interactions: SparseRows, item: int) -> Parts:
        sources, links = self.term(interactions)
        if isinstance(links, SparseRows):
            places, entries = entries_of(links.offsets, sources.columns.to(links.offsets))
            terms = links.values[entries] * (links.columns[entries] == item)
            strengths = terms.new_zeros(len(sources.columns)).index_add_(0, places, terms)
        else:
            strengths = links[:, item].index_select(0, sources.columns.to(links.device))
        contributions = sources.values * strengths.cpu()
        return {type(self).__name__.lower(): (float(contributions.sum()), contributions)}


class SparseLinks(ItemLinks):
    """Each item has a few links. By default a fold-in leaves them as they are."""

    bounds: Tensor  # int64 [items + 1]: where each item's links start
    columns: Tensor  # int32 [links]
    strengths: Tensor  # [links]

    def __init__(self, bounds: Tensor, columns: Tensor, strengths: Tensor, **settings: Any) -> None:
        super().__init__({"bounds": bounds, "columns": columns, "strengths": strengths}, **settings)

    def extra_repr(self) -> str:
        return f"links={len(self.columns)}"

    def term(self, interactions: SparseRows) -> SparseTerm:
        sources = clicks.as_sources(interactions, self.settings.get("weight", 1.0))
        return SparseTerm(sources, SparseRows(self.bounds, self.columns, self.strengths))

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        pass

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        check_pattern("links", self.bounds, self.columns, (num_items, num_items))
        self._require_floats(strengths=(len(self.columns),))

    def grow(self, num_users: int, num_items: int) -> None:
        self.bounds = lengthened(self.bounds, num_items + 1, len(self.columns))


def explanation(parts: Parts, items: Tensor, ids: Ids, k: int, dtype: torch.dtype) -> Explanation:
    """From all scorers' parts. `items` are the rows of the user's interactions, and may repeat."""
    own_items, places = items.unique(return_inverse=True)
    each = torch.stack([contributions.to(dtype) for _, contributions in parts.values()])
    by_scorer = each.new_zeros(len(parts), len(own_items)).index_add_(1, places, each)
    contributions, order = by_scorer.sum(0).sort(descending=True, stable=True)
    names, shares = list(parts), {name: share for name, (share, _) in parts.items()}
    leading = by_scorer.T[order[:k]] * contributions[:k, None].sign()
    score = sum(shares.values())
    return Explanation(
        items=ids[own_items[order[:k]]],
        contributions=contributions[:k],
        score=score,
        baseline=score - sum(contributions.tolist()),
        scorers=dict(sorted(shares.items(), key=lambda entry: -entry[1])),
        item_scorers=[names[number] for number in leading.argmax(1).tolist()],
    )


def pick_pairs(
    scores_of: Callable[[np.ndarray], Scores], queries: Tensor, item_rows: Tensor, num_items: int
) -> Tensor:
    """The scores of pairs, picked from whole rows of scores, in float64 on the CPU.

    A query of -1 gets 0. An item of -1 gets only the terms that do not depend on the item.
    """
    found = torch.zeros(len(queries), dtype=torch.float64, device="cpu")
    pairs = (queries >= 0).nonzero()[:, 0]
    pairs = pairs[queries[pairs].argsort()]
    distinct, places, counts = queries[pairs].unique_consecutive(True, True)
    bounds, step = row_offsets(counts), max(1, _BLOCK_SCORES // num_items)
    for start in range(0, len(distinct), step):
        own = slice(int(bounds[start]), int(bounds[min(start + step, len(distinct))]))
        scores = scores_of(distinct[start : start + step].numpy())
        matrix = nn.functional.pad(all_scores(scores), (0, 1), value=scores.shift)
        if scores.query_biases is not None:
            matrix[:, -1].add_(scores.query_biases, alpha=scores.scale)
        found[pairs[own]] = matrix[places[own] - start, item_rows[pairs[own]]].to(found)
    return found
