"""Why a model gives a user's item its score."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base.hooks import Model
from torchls.kernels.top_k import Scores, entries_of


@dataclass(frozen=True, eq=False)
class Explanation:
    """A score, as `baseline` plus a contribution from each of the user's items.

    Attributes:
        items: At most k of the user's item ids, those that add most first.
        contributions: A CPU tensor of what each of them adds. The last ones may be negative.
        score: The unclipped prediction, as `recommend` gives it.
        baseline: What none of the user's items accounts for, such as the mean and the item's bias.
    """

    items: list[Any]
    contributions: Tensor
    score: float
    baseline: float


def explain(model: Model, user_row: Tensor, item_row: Tensor, k: int) -> Explanation:
    """Each row is a tensor of one number."""
    if user_row < 0 or item_row < 0:
        guess = model._predict(user_row, item_row).cpu()
        return Explanation([], guess[:0], float(guess), float(guess))
    item, history = int(item_row), _history(model, user_row)
    scores = model._user_scores(user_row)
    linked_items, linked = _through_links(scores, item)
    shares = model._shares(user_row, item, history).to(linked)
    items, places = torch.cat([history.columns, linked_items]).unique(return_inverse=True)
    sums = linked.new_zeros(len(items)).index_add_(0, places, torch.cat([shares, linked]))
    contributions, order = sums.mul_(scores.scale).sort(descending=True, stable=True)
    score = scores.shift + scores.scale * (_without_links(scores, item) + float(linked.sum()))
    baseline = score - float(contributions.double().sum())
    return Explanation(model.item_ids[items[order[:k]]], contributions[:k], score, baseline)


def _history(model: Model, user_row: Tensor) -> SparseRows:
    if model._goal == "ranking":
        return model._histories(user_row)
    rows = model._seen.histories(user_row)
    # A file of format 1 has no ratings, and the predictions are the nearest thing to them.
    guesses = model._predict(user_row.expand(len(rows.columns)), rows.columns.long())
    return rows._replace(values=rows.values.where(~rows.values.isnan(), guesses.to(rows.values)))


def _without_links(scores: Scores, item: int) -> float:
    terms = [(scores.key_biases, item), (scores.query_biases, 0)]
    total = sum(float(biases[place]) for biases, place in terms if biases is not None)
    if scores.queries is None or scores.keys is None:
        return total
    return total + float(scores.queries[0] @ scores.keys[item])


def _through_links(scores: Scores, item: int) -> tuple[Tensor, Tensor]:
    """The items that are the sources, and what each adds to `item`, on the CPU."""
    sources, links, dtype = scores.sources, scores.links, scores.like.dtype
    if sources is None or links is None:
        nothing = torch.zeros(0, dtype=dtype, device="cpu")
        return nothing.int(), nothing
    if isinstance(links, SparseRows):
        places, entries = entries_of(links.offsets, sources.columns.to(links.offsets))
        terms = links.values[entries] * (links.columns[entries] == item)
        weights = terms.new_zeros(len(sources.columns)).index_add_(0, places, terms)
    else:
        weights = links[:, item].index_select(0, sources.columns.to(links.device))
    return sources.columns.cpu(), (sources.values.cpu() * weights.cpu()).to(dtype)
