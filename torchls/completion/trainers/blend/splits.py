"""Validation that looks like use: what a model of lists is fitted on, and what it should find."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from torchls._core.tensors import take_known
from torchls.completion.models import clicks
from torchls.completion.training.sampling import Split
from torchls.data import Ratings
from torchls.data.internal import select_rows, split_events
from torchls.errors import InputError

LIST_LENGTH = 20  # that validation measures

_SHARE = 0.1  # of a validation user's events, or of all events so far
_MOST_SPLITS = 5
# For each kind of split: the known users to validate on, in all splits together.
_USERS = {"random": 4000, "time": 6000, "last": 8000, "file": 8000}
_FEWEST_RETURNING = 50


def uses_times(ratings: Ratings, future: bool | None) -> bool:
    if future:
        ratings.table.require_times("validate on the future by")
    return ratings.table.has_times and future in (None, True)


def given_split(train: Ratings, valid: Ratings, seed: int) -> list[Split]:
    """One split, or an empty list if `valid` has nothing to find."""
    return _usable([(train, _of_some_users(train, valid, _USERS["file"], seed))])


def validation_splits(
    ratings: Ratings, goal: str, future: bool | None, seed: int
) -> tuple[str, list[Split]]:
    """The kind of split, and splits of that kind with the one most like use at the end.

    Little data may give none.
    """
    if not uses_times(ratings, future) and goal != "next":
        return "random", _splits(ratings, "random", seed)
    if goal != "next":
        splits = _splits(ratings, "time", seed)
        # In a log of short sessions, hardly anyone is on both sides of a time.
        if sum(_is_known(train, valid).sum() for train, valid in splits) >= _FEWEST_RETURNING:
            return "time", splits
    return "last", _splits(ratings, "last", seed)


def _of_some_users(train: Ratings, valid: Ratings, most_known: int, seed: int) -> Ratings:
    """The ratings of random users of `valid`, since each one's list takes a search."""
    users = np.random.default_rng(seed).permutation(valid.num_users)
    known = _is_known(train, valid)[users].cumsum()
    chosen = users[known <= most_known]
    return select_rows(valid, np.isin(valid.user_rows.numpy(), chosen))


def _is_known(train: Ratings, valid: Ratings) -> np.ndarray:
    """For each user id of `valid`, whether both have ratings of it."""
    counts = take_known(train.table.counts("user"), train.user_ids.rows(valid.user_ids))
    return ((counts > 0) & (valid.table.counts("user") > 0)).numpy()


def _splits(ratings: Ratings, kind: str, seed: int) -> list[Split]:
    """Few users are split several times. So is time, since one period is too noisy."""
    count = _MOST_SPLITS
    if kind != "time":
        count = min(math.ceil(_USERS[kind] / ratings.table.counts("user").count_nonzero()), count)
    made = _at_random(ratings, seed) if kind == "random" else _latest(ratings, kind)
    splits = [
        (train, _of_some_users(train, valid, _USERS[kind] // count, seed + number))
        for number, (train, valid) in enumerate(itertools.islice(made, count))
    ]
    return _usable(splits[::-1])


def _usable(splits: list[Split]) -> list[Split]:
    return [split for split in splits if all(map(_has_clicks, split))]


def _has_clicks(ratings: Ratings) -> bool:
    return bool(clicks.entries(ratings.table.columns()).any())


def _at_random(ratings: Ratings, seed: int) -> Iterator[Split]:
    """Events are drawn, and not pairs, so that there are repeats to learn from too."""
    random, users = np.random.default_rng(seed), ratings.table.events()["user_rows"]
    chosen = np.isin(users, random.permutation(np.unique(users))[: _USERS["random"]])
    parts = random.permutation(len(users)) / len(users) // _SHARE
    for part in range(_MOST_SPLITS):
        yield split_events(ratings, chosen & (parts == part))


def _latest(ratings: Ratings, kind: str) -> Iterator[Split]:
    """Each split is of the training part of the one before."""
    while True:
        try:
            if kind == "time":
                ratings, valid = ratings.split_by_time(_SHARE, keep_ties=True)
            else:
                ratings, valid = ratings.split_last(keep_ties=False)
        except InputError:  # nothing is left to split
            return
        yield ratings, valid
