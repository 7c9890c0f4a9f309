"""Accuracy on held-out ratings: errors of the predictions, and quality of the rankings."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls.data import Ids, Ratings
from torchls.errors import DataError, InputError

Goal = Literal["ranking", "rating"]


class Metric(NamedTuple):
    name: str  # in the result of `evaluate`
    sign: int  # 1 if more is better, and -1 if less is


# What epochs, trainers and hyperparameters are compared by.
GOAL_METRICS: dict[Goal, Metric] = {"ranking": Metric("ndcg", 1), "rating": Metric("rmse", -1)}

_DEFAULT_K = 10
_BLOCK = 2**20  # ratings, or places in ranked lists, handled at a time


def list_length(
    k: int | None, threshold: float | None, ratings: Ratings, only_ranks: bool
) -> int | None:
    """How many recommendations to evaluate, if any."""
    if k is None and only_ranks:
        k = _DEFAULT_K
    if k is None and threshold is not None:
        raise InputError("threshold applies to the ranking metrics; give k as well")
    if k is None and not ratings.table.has_values:
        raise DataError(
            "these ratings have no values to compare predictions with; name the value column, "
            "or give k for the ranking metrics"
        )
    if k is not None:
        check_integer("k", k, 1)
    return k


def rating_errors(
    predict: Callable[[Tensor, Tensor, Tensor | None], Tensor],
    users: Tensor,
    items: Tensor,
    times: Tensor | None,
    values: Tensor,
) -> dict[str, float]:
    """RMSE and MAE, summed in float64."""
    squared = absolute = 0.0
    for start in range(0, len(values), _BLOCK):
        block = slice(start, start + _BLOCK)
        predictions = predict(users[block], items[block], None if times is None else times[block])
        errors = predictions.cpu().double() - values[block]
        squared += float(errors.square().sum())
        absolute += float(errors.abs().sum())
    return {"rmse": math.sqrt(squared / len(values)), "mae": absolute / len(values)}


def relevant_ratings(ratings: Ratings, threshold: float | None, only_ranks: bool) -> Tensor:
    if threshold is not None:
        relevant = ratings.values >= threshold
    elif only_ranks:
        relevant = ratings.values > 0
    else:
        relevant = torch.ones_like(ratings.values, dtype=torch.bool)
    if not relevant.any():
        raise DataError(
            f"no rating counts as relevant, as the highest is {float(ratings.values.max()):g}; "
            "give a threshold no higher than that"
        )
    return relevant


def ranking_metrics(
    item_ids: Ids,
    ratings: Ratings,
    relevant: Tensor,
    k: int,
    best: Callable[[np.ndarray], tuple[Tensor, Tensor]],
) -> tuple[dict[str, float], int]:
    """Means over the users with a relevant rating, and how many distinct items they were shown.

    `best` takes user rows of `ratings`, and gives their lists' scores and rows of `item_ids`.
    """
    stride = ratings.num_items + 1  # the last number stands for items that `ratings` lacks
    pairs = (ratings.user_rows[relevant].long() * stride + ratings.item_rows[relevant]).unique()
    users, wanted = (pairs // stride).unique_consecutive(return_counts=True)
    rated_items = ratings.item_ids.rows(item_ids) % stride

    sums = torch.zeros(4, dtype=torch.float64, device="cpu")
    shown = torch.zeros(len(item_ids), dtype=torch.bool, device="cpu")
    for block in torch.arange(len(users), device="cpu").split(max(1, _BLOCK // k)):
        scores, rows = best(users[block].numpy())
        listed = users[block, None] * stride + rated_items[rows]
        nearest = pairs[torch.searchsorted(pairs, listed).clamp(max=len(pairs) - 1)]
        hits = (nearest == listed) & (scores > -torch.inf)
        shown[rows[scores > -torch.inf]] = True
        sums += _list_metrics(hits.double(), wanted[block], k).sum(dim=1)
    means = (sums / len(users)).tolist()
    return dict(zip(["precision", "recall", "ndcg", "map"], means, strict=True)), int(shown.sum())


def _list_metrics(hits: Tensor, wanted: Tensor, k: int) -> Tensor:
    """Precision, recall, NDCG and average precision, [4, users], of lists of zeros and ones."""
    possible = wanted.clamp(max=k)
    length = hits.shape[1]
    places = torch.arange(max(length, int(possible.max())), device="cpu").double() + 1
    gains = 1 / torch.log2(places + 1)
    found = hits.sum(dim=1)
    ndcg = hits @ gains[:length] / gains.cumsum(0)[possible - 1]
    average_precision = (hits * hits.cumsum(1) / places[:length]).sum(dim=1) / possible
    return torch.stack([found / k, found / wanted, ndcg, average_precision])
