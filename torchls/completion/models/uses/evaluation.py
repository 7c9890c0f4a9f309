"""A model's accuracy on held-out ratings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls.completion.models.base import defaults
from torchls.completion.models.base.hooks import Model
from torchls.completion.models.uses import baskets, lists
from torchls.completion.ranking import metrics
from torchls.data import Ratings
from torchls.errors import DataError, InputError
from torchls.kernels.top_k import Limits, Scores


class Served(NamedTuple):
    """How the users of the held-out ratings are served. Places are their row numbers there."""

    known: Tensor  # bool [users]
    limits: Callable[[], Limits]  # made on demand, as the seen items may have to be read
    best: Callable[[np.ndarray, Limits, int], lists.Best]  # given places, their limits, and k
    predict: Callable[[Tensor, Tensor, Tensor | None], Tensor]  # given places, item rows and times


def as_trained(model: Model, ratings: Ratings, include_seen: bool) -> Served:
    rows = model._rows("user", ratings.user_ids)
    return Served(
        rows >= 0,
        lambda: lists.unseen_by_users(model, rows.numpy(), include_seen),
        lambda places, limits, k: lists.for_users(model, rows.numpy()[places], limits, k),
        lambda places, items, times: model._predict(rows[places], items, times),
    )


def as_visitors(model: Model, ratings: Ratings, given: Ratings, include_seen: bool) -> Served:
    """From their ratings in `given` alone, whatever the model knows of them."""
    owners = given.user_ids.rows(ratings.user_ids).numpy()
    own = lists.taken(baskets.of_ratings(model, given), owners)
    known = own.offsets.diff() > 0
    if not known.any():
        raise DataError(
            "no user to evaluate on has a known item in `given`; split each user's ratings in "
            "two, as split_last does"
        )

    def scores_of(places: Tensor) -> Scores:
        return model._basket_scores(lists.taken(own, places.numpy()))

    def predict(places: Tensor, items: Tensor, times: Tensor | None) -> Tensor:
        rows = places.long().masked_fill(~known[places], -1)
        general = model._predict(torch.full_like(rows, -1), items, times)
        like = model._general_scores().like
        found = model._clipped(defaults.pair_scores(scores_of, rows, items, like))
        return torch.where((rows >= 0).to(found.device), found, general)

    return Served(
        known,
        lambda: lists.unseen_in_baskets(model, own, include_seen),
        lambda places, limits, k: lists.for_baskets(model, lists.taken(own, places), limits, k),
        predict,
    )


def evaluate(
    model: Model,
    served: Served,
    ratings: Ratings,
    k: int | None,
    threshold: float | None,
    *,
    coverage: bool,
    baseline: bool,
) -> dict[str, float]:
    ranks = model._goal == "ranking"
    k = metrics.list_length(k, threshold, ratings, ranks)
    if k is None and (coverage or baseline):
        raise InputError("coverage and baseline apply to the ranking metrics; give k as well")
    users = ratings.user_rows
    items = model._rows("item", ratings.item_ids).index_select(0, ratings.item_rows)
    found: dict[str, float] = {}
    if ratings._has_values and not ranks:
        times = ratings.times

        def predict(run: slice) -> Tensor:
            return served.predict(users[run], items[run], None if times is None else times[run])

        found |= metrics.rating_errors(predict, ratings.values)
    if k is not None:
        relevant = metrics.relevant_ratings(ratings, threshold, ranks)
        figures, shown = _judged(model, served, ratings, relevant, k)
        found |= figures
        if coverage:
            found["coverage"] = shown / max(int(model._known("item").sum()), 1)
        if baseline:
            figures, _ = _judged(model, _by_popularity(model, served), ratings, relevant, k)
            found |= {f"popularity_{name}": figure for name, figure in figures.items()}
    unknown = ~served.known.index_select(0, users) | (items < 0)
    return found | {"count": len(ratings), "unknown": int(unknown.sum())}


def _judged(
    model: Model, served: Served, ratings: Ratings, relevant: Tensor, k: int
) -> tuple[dict[str, float], int]:
    def best(places: Tensor) -> lists.Best:
        return served.best(places.numpy(), served.limits().of(places.numpy()), k)

    return metrics.ranking_metrics(best, model.item_ids, ratings, relevant, k)


def _by_popularity(model: Model, served: Served) -> Served:
    scores = Scores((1, model.num_items), key_biases=defaults.popularity(model._seen))
    return served._replace(
        best=lambda places, limits, k: lists.for_anyone(model, scores, len(places), limits, k)
    )
