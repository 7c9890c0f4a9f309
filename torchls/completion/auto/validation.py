"""The ratings that a search trains on, and those that it judges by."""

import math

import numpy as np
import torch

from torchls._core.sides import Side
from torchls.completion.auto.scope import Effort
from torchls.completion.auto.search import Split
from torchls.completion.models.base.hooks import Goal
from torchls.data import Ids, Ratings
from torchls.data.internal import Features, blocks

# Of the judged users' ratings. Only some users are judged by their lists, so each can give more.
_HELD_SHARES = {"ranking": 0.2, "rating": 0.1}
_FEWEST_TO_SPLIT = 50


def sample_of_users(ratings: Ratings, most_ratings: int, seed: int) -> Ratings:
    """All ratings of random users, with no row for the other users or for items left unrated."""
    if len(ratings) <= most_ratings:
        return ratings
    counts = ratings._counts("user").numpy()
    order = np.random.default_rng(seed).permutation(np.flatnonzero(counts))
    chosen = np.zeros(ratings.num_users, dtype=bool)
    chosen[order[: np.searchsorted(counts[order].cumsum(), most_ratings) + 1]] = True
    users = ratings.user_rows.numpy()
    places = [np.flatnonzero(chosen[users[block]]) + block.start for block in blocks(len(users))]
    sample = ratings._select(np.concatenate(places))
    for side in ("user", "item"):
        kept, rows = getattr(sample, f"{side}_rows").unique(return_inverse=True)
        setattr(sample, f"{side}_ids", Ids(getattr(sample, f"{side}_ids")[kept]))
        setattr(sample, f"{side}_rows", rows.int())
    return sample


def features_of(parts: list[Ratings], features: dict[Side, Features]) -> dict[Side, Features]:
    """Without the ids that none of these parts has, which would only slow the trials."""
    found = {}
    for side, own in features.items():
        has = torch.stack([getattr(part, f"{side}_ids").rows(own.ids) >= 0 for part in parts])
        found[side] = own.taken(has.any(0).nonzero()[:, 0])
    return found


def held_out_splits(
    sample: Ratings, goal: Goal, effort: Effort, seed: int, *, by_time: bool
) -> list[Split]:
    """None if there is too little to judge by."""
    if len(sample) < _FEWEST_TO_SPLIT:
        return []
    random = np.random.default_rng(seed)
    if by_time:
        past, future = sample.split_by_time(_HELD_SHARES["rating"])
        return judged_on(past, future, goal, effort, seed)
    judged, parts = _of_judged_users(sample, goal, effort, random), round(1 / _HELD_SHARES[goal])
    count = min(math.ceil(effort.held_out * parts / judged.sum()), effort.splits, parts)
    count = count if goal == "ranking" else math.ceil(count / 2)  # errors vary less than lists do
    count = max(min(count, effort.sample // (4 * len(sample))), 1)  # large data is split once
    part_of = random.permutation(len(sample)) % parts
    splits = [sample._divide(judged & (part_of == part)) for part in range(count)]
    return [split for split in splits if _can_judge(split[1], goal)]


def judged_on(train: Ratings, valid: Ratings, goal: Goal, effort: Effort, seed: int) -> list[Split]:
    """One given split. Lists for unknown users would tell no two trainers apart."""
    if goal == "ranking":
        rows = train.user_ids.rows(valid.user_ids)
        known = (rows >= 0) & (train._counts("user")[rows] > 0)
        valid = valid._select(known[valid.user_rows].numpy())
        valid = valid._select(_of_judged_users(valid, goal, effort, np.random.default_rng(seed)))
    return [(train, valid)] if _can_judge(valid, goal) else []


def _of_judged_users(
    ratings: Ratings, goal: Goal, effort: Effort, random: np.random.Generator
) -> np.ndarray:
    """A mask over the ratings. A list costs far more to judge than a predicted rating."""
    users = np.flatnonzero(ratings._counts("user").numpy())
    if goal == "ranking":
        users = random.permutation(users)[: effort.judged_users]
    return np.isin(ratings.user_rows.numpy(), users)


def _can_judge(held: Ratings, goal: Goal) -> bool:
    return len(held) > 0 if goal == "rating" else bool((held.values > 0).any())
