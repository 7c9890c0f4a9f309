"""Accuracy on held-out ratings: errors of the predictions, and quality of the rankings."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls._core.sparse_rows import block_spans, entries_of, row_offsets
from torchls.completion.ranking.search import Search
from torchls.data import Ids, Ratings
from torchls.data.internal import warn
from torchls.errors import DataError, InputError
from torchls.kernels.top_k import Lists

Goal = Literal["ranking", "rating"]


class Metric(NamedTuple):
    name: str  # in the result of `evaluate`
    sign: int  # 1 if more is better, and -1 if less is


# What epochs, trainers and hyperparameters are compared by.
GOAL_METRICS: dict[Goal, Metric] = {"ranking": Metric("ndcg", 1), "rating": Metric("rmse", -1)}

LIST_METRICS = ("precision", "recall", "ndcg", "map", "hit_rate", "mrr")

_DEFAULT_K = 10
_Z = 1.959963984540054  # 95% of a normal distribution lies within this many deviations
_NEARLY_ALL = 0.9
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


def unknown_counts(has_user: Tensor, has_item: Tensor) -> dict[str, float]:
    """From whether the model knows each rating's user, and its item."""
    known = {"unknown": has_user & has_item, "unknown_users": has_user, "unknown_items": has_item}
    return {"count": len(has_user)} | {name: int((~each).sum()) for name, each in known.items()}


def _relevant_ratings(ratings: Ratings, threshold: float | None, only_ranks: bool) -> Tensor:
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


class RelevantPairs:
    """The distinct pairs of a test set that lists should find.

    Attributes:
        users: The rows of the test's users who have any, ascending.
        counts: How many each of them has.
    """

    def __init__(
        self, ratings: Ratings, threshold: float | None, only_ranks: bool, item_ids: Ids
    ) -> None:
        """Lists will hold rows of `item_ids`."""
        chosen = _relevant_ratings(ratings, threshold, only_ranks)
        self._stride = ratings.num_items + 1  # the last number is for items that `ratings` lacks
        users, items = ratings.user_rows[chosen].long(), ratings.item_rows[chosen]
        self._pairs = (users * self._stride + items).unique()
        self._test_items = ratings.item_ids.rows(item_ids) % self._stride
        self.users, self.counts = (self._pairs // self._stride).unique_consecutive(
            return_counts=True
        )

    def sizes(self) -> dict[str, float]:
        return {"users": len(self.users), "relevant": len(self._pairs)}

    def measure(self, best: Search, k: int) -> tuple[dict[str, Tensor], int]:
        """Each metric for each of `users`, and how many distinct items they were shown.

        `best` takes rows of the test's users, and gives their lists.
        """
        parts, step = [], max(1, _BLOCK // k)
        shown = torch.zeros_like(self._test_items, dtype=torch.bool)
        for users, counts in zip(self.users.split(step), self.counts.split(step), strict=True):
            scores, items = best(users.numpy())
            filled = scores > -torch.inf
            shown[items[filled]] = True
            hits = self._has(users[:, None], items) & filled
            parts.append(_list_metrics(hits.double(), counts, k))
        return dict(zip(LIST_METRICS, torch.cat(parts, 1), strict=True)), int(shown.sum())

    def count_among(self, seen: Iterable[Lists]) -> int:
        """How many of the pairs are in these lists, which have a row for each user of the test."""
        found = [self._pairs[:0]]
        for lists in seen:
            offsets, columns, rows = map(torch.from_numpy, lists.of(self.users.numpy()))
            lengths = (offsets[rows + 1] - offsets[rows]) * (rows >= 0)
            for start, stop in block_spans(row_offsets(lengths), 0, len(rows), _BLOCK):
                places, entries = entries_of(offsets, rows[start:stop])
                users, items = self.users[start + places], columns[entries]
                hits = self._has(users, items)
                found.append(self._keys(users[hits], items[hits]))
        return len(torch.cat(found).unique())

    def _keys(self, users: Tensor, items: Tensor) -> Tensor:
        return users * self._stride + self._test_items[items]

    def _has(self, users: Tensor, items: Tensor) -> Tensor:
        keys = self._keys(users, items)
        return self._pairs[torch.searchsorted(self._pairs[:-1], keys)] == keys


def averaged(by_user: Mapping[str, Tensor], prefix: str = "") -> dict[str, float]:
    """Each metric's mean, and the ends of its 95% interval as `_low` and `_high`."""
    return {
        f"{prefix}{name}{end}": value
        for name, values in by_user.items()
        for end, value in zip(("", "_low", "_high"), _with_interval(values), strict=True)
    }


def is_nearly_all_seen(found: Mapping[str, float]) -> bool:
    """Of a result of `evaluate`."""
    return "seen" in found and found["seen"] >= _NEARLY_ALL * found["relevant"]


def warn_of_seen_pairs(found: Mapping[str, float]) -> None:
    if is_nearly_all_seen(found):
        warn(
            f"the model has already seen {found['seen']:,} of the {found['relevant']:,} relevant "
            "pairs, and lists leave seen items out, so the ranking metrics are 0 or near it; "
            "evaluate on data that it has not seen, or set include_seen=True (--include-seen) to "
            "let repeats be hits"
        )


def _with_interval(values: Tensor) -> tuple[float, float, float]:
    """The mean of values in [0, 1], and Wilson's interval at their effective sample size.

    Values that vary less than zeros and ones would count as more of those. One of them is taken to
    vary as much, so a few users who happen to agree do not give a narrow interval.
    """
    count, mean = len(values), float(values.mean())
    most = mean * (1 - mean)
    dispersion = min(float(values.var(correction=0)) / most, 1) if most > 0 else 1
    spread = _Z**2 * (dispersion + (1 - dispersion) / count) / count
    center, radius = mean + spread / 2, math.sqrt(spread * most + spread**2 / 4)
    low, high = (center - radius) / (1 + spread), (center + radius) / (1 + spread)
    return mean, min(max(low, 0.0), mean), max(min(high, 1.0), mean)


def _list_metrics(hits: Tensor, wanted: Tensor, k: int) -> Tensor:
    """The `LIST_METRICS`, [6, users], of lists of zeros and ones."""
    possible = wanted.clamp(max=k)
    length = hits.shape[1]
    places = torch.arange(max(length, int(possible.max())), device="cpu").double() + 1
    gains = 1 / torch.log2(places + 1)
    found = hits.sum(dim=1)
    ndcg = hits @ gains[:length] / gains.cumsum(0)[possible - 1]
    average_precision = (hits * hits.cumsum(1) / places[:length]).sum(dim=1) / possible
    reciprocal_rank = (hits / places[:length]).amax(dim=1)
    each = [found / k, found / wanted, ndcg, average_precision, found.sign(), reciprocal_rank]
    return torch.stack(each).clamp(max=1)  # which rounding can exceed
