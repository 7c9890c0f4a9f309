"""Fits on the past and tests on what came next, several times over."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchls._core.checks import check_flags, check_integer, check_number
from torchls.completion.ranking.metrics import rating_errors
from torchls.completion.training import Trainer
from torchls.data import Ratings
from torchls.data.internal import check_ratings
from torchls.errors import DataError, InputError

Period = tuple[int, int]  # its first second, and the first one after it


def backtest(
    trainer: Trainer,
    ratings: Ratings,
    windows: int = 3,
    *,
    fraction: float = 0.1,
    k: int | None = None,
    threshold: float | None = None,
    include_seen: bool = False,
    user_features: Any = None,
    item_features: Any = None,
) -> list[dict[str, float]]:
    """For each of the last windows of a log, fit on all that came before and evaluate on it.

    Args:
        trainer: Any trainer. It is fitted afresh for each window.
        ratings: A log with times.
        windows: How many consecutive windows. The last one ends with the log.
        fraction: Each window's share of the events, as nearly as can be without separating
            events of the same second.
        k, threshold, include_seen: As for `Recommender.evaluate`.
        user_features, item_features: As for `fit`.

    Returns:
        A dict for each window, the earliest first. `since` and `until` give its period in seconds
        since 1970, as `Ratings.select` takes them, and `trained_on` counts the ratings before it.
        The rest is the result of `evaluate`, with `baseline=True` if there are lists. Predicted
        ratings have the baselines `mean_rmse` and `mean_mae`, of predicting the training mean.
    """
    if not isinstance(trainer, Trainer):
        raise InputError(f"backtest takes a trainer, such as Auto(), not {type(trainer).__name__}")
    if getattr(trainer, "patience", None) is not None:
        raise InputError("a backtest has no validation ratings for patience; set epochs instead")
    check_flags(include_seen=include_seen)
    if k is not None:
        check_integer("k", k, 1)
    periods, results = last_periods(ratings, windows, fraction), []
    for (since, until), (past, test) in zip(periods, splits_at(ratings, periods), strict=True):
        model = trainer.fit(past, user_features=user_features, item_features=item_features)
        has_lists = k is not None or model.goal == "ranking"
        found = model.evaluate(
            test, k, threshold=threshold, include_seen=include_seen, baseline=has_lists
        )
        if "rmse" in found:
            found |= _errors_of_the_mean(past, test)
        results.append({"since": since, "until": until, "trained_on": len(past), **found})
        del model  # which makes room for the next
    return results


def last_periods(ratings: Ratings, windows: int, fraction: float) -> list[Period]:
    """Consecutive ones at the end of the log, each with about that share of its events."""
    check_ratings("ratings", ratings)
    check_integer("windows", windows, 1)
    check_number("fraction", fraction, positive=True)
    if windows * fraction >= 1:
        raise InputError(
            f"{windows} windows of {fraction:g} of the events leave none to train on; use fewer or "
            "smaller windows"
        )
    ratings.table.require_times("backtest by")
    times = ratings.table.events()["times"]
    sizes = np.ceil(np.round(len(times) * fraction * np.arange(windows, 0, -1), 6)).astype(int)
    places = (len(times) - sizes).clip(0, len(times) - 1)
    edges = [*np.partition(times, places)[places].tolist(), int(times.max()) + 1]
    if len({int(times.min()), *edges}) < windows + 2:
        raise DataError(
            f"too few of the {len(times):,} events have different times to fill {windows} windows "
            "and the time before them; check the times, or use fewer or larger windows"
        )
    return list(pairwise(edges))


def splits_at(ratings: Ratings, periods: list[Period]) -> Iterator[tuple[Ratings, Ratings]]:
    """All that came before each period, and the period itself."""
    for since, until in periods:
        yield ratings.select(until=since), ratings.select(since=since, until=until)


def _errors_of_the_mean(past: Ratings, test: Ratings) -> dict[str, float]:
    mean = torch.tensor(past.table.summary().mean, dtype=torch.float64, device="cpu")
    errors = rating_errors(lambda *_: mean, test.user_rows, test.item_rows, None, test.values)
    return {f"mean_{name}": error for name, error in errors.items()}
