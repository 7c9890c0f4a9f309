"""Accuracy on held-out ratings: errors of the predictions, and quality of the rankings."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchls.completion._limits import check_count
from torchls.completion._predict import predict_rows
from torchls.completion._recommend import best_rows
from torchls.data import Ratings
from torchls.errors import DataError, InputError

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization

_DEFAULT_K = 10
_BLOCK = 2**20  # ratings, or places in ranked lists, handled at a time


def evaluate(
    model: "MatrixFactorization", ratings: Ratings, k: int | None, threshold: float | None
) -> dict[str, float]:
    if not isinstance(ratings, Ratings):
        raise InputError(
            f"evaluate takes Ratings, not {type(ratings).__name__}; "
            "make them with read_ratings or Ratings"
        )
    if len(ratings) == 0:
        raise DataError("there are no ratings to evaluate on; hold out a larger part")
    implicit = model._objective.implicit
    if k is None and implicit:
        k = _DEFAULT_K
    if k is None and threshold is not None:
        raise InputError("threshold applies to the ranking metrics; give k as well")
    if k is None and not ratings._has_values:
        raise DataError(
            "these ratings have no values to compare predictions with; name the value column, "
            "or give k for the ranking metrics"
        )

    user_rows, item_rows = model._align(ratings)
    metrics: dict[str, float] = {}
    if ratings._has_values and not implicit:
        metrics |= rating_errors(model, user_rows, item_rows, ratings.values)
    if k is not None:
        check_count("k", k)
        metrics |= _ranking_metrics(model, ratings, _relevant(ratings, threshold, implicit), k)
    unknown = int(((user_rows < 0) | (item_rows < 0)).sum())
    return metrics | {"count": len(ratings), "unknown": unknown}


def rating_errors(
    model: "MatrixFactorization", user_rows: Tensor, item_rows: Tensor, values: Tensor
) -> dict[str, float]:
    """RMSE and MAE of the predictions for aligned rows, summed in float64."""
    squared = absolute = 0.0
    for users, items, truth in zip(
        user_rows.split(_BLOCK), item_rows.split(_BLOCK), values.split(_BLOCK), strict=True
    ):
        errors = predict_rows(model, users, items).cpu().double() - truth
        squared += float(errors.square().sum())
        absolute += float(errors.abs().sum())
    return {"rmse": math.sqrt(squared / len(values)), "mae": absolute / len(values)}


def _relevant(ratings: Ratings, threshold: float | None, implicit: bool) -> Tensor:
    if threshold is not None:
        relevant = ratings.values >= threshold
    elif implicit:
        relevant = ratings.values > 0
    else:
        relevant = torch.ones_like(ratings.values, dtype=torch.bool)
    if not relevant.any():
        raise DataError(
            f"no rating counts as relevant, as the highest is {float(ratings.values.max()):g}; "
            "give a threshold no higher than that"
        )
    return relevant


def _ranking_metrics(
    model: "MatrixFactorization", ratings: Ratings, relevant: Tensor, k: int
) -> dict[str, float]:
    """Means over the users with a relevant rating. Pairs are numbered as in `ratings`."""
    stride = ratings.num_items + 1  # the last number stands for items that `ratings` lacks
    pairs = (ratings.user_rows[relevant].long() * stride + ratings.item_rows[relevant]).unique()
    users, wanted = (pairs // stride).unique_consecutive(return_counts=True)
    model_users = model._user_rows(ratings.user_ids)[users]
    rated_items = ratings.item_ids.rows(model.item_ids) % stride
    candidates = model._known_items()

    sums = torch.zeros(4, dtype=torch.float64, device="cpu")
    for block in torch.arange(len(users), device="cpu").split(max(1, _BLOCK // k)):
        scores, rows = best_rows(model, model_users[block], k, candidates)
        listed = users[block, None] * stride + rated_items[rows.cpu()]
        nearest = pairs[torch.searchsorted(pairs, listed).clamp(max=len(pairs) - 1)]
        hits = (nearest == listed) & (scores.cpu() > -torch.inf)
        sums += _list_metrics(hits.double(), wanted[block], k).sum(dim=1)
    means = (sums / len(users)).tolist()
    return dict(zip(["precision", "recall", "ndcg", "map"], means, strict=True))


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
