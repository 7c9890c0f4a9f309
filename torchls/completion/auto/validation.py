"""The ratings that a search trains on, and those that it validates on."""

import math

import numpy as np
import torch

from torchls._core.sides import Side, ids_of
from torchls.completion.auto.scope import Effort
from torchls.completion.auto.search import Split
from torchls.completion.ranking.metrics import Goal
from torchls.data import Ratings
from torchls.data.internal import Features, blocks, select_rows, without_unused_ids

# Of the validation users' ratings. Lists are evaluated for only some users, so each gives more.
_HELD_SHARES = {"ranking": 0.2, "rating": 0.1}
_FEWEST_TO_SPLIT = 50


def sample_of_users(ratings: Ratings, most_ratings: int, seed: int) -> Ratings:
    """All ratings of random users, with no row for the other users or for items left unrated."""
    if len(ratings) <= most_ratings:
        return ratings
    counts = ratings.table.counts("user").numpy()
    order = np.random.default_rng(seed).permutation(np.flatnonzero(counts))
    chosen = np.zeros(ratings.num_users, dtype=bool)
    chosen[order[: np.searchsorted(counts[order].cumsum(), most_ratings) + 1]] = True
    users = ratings.user_rows.numpy()
    places = [np.flatnonzero(chosen[users[block]]) + block.start for block in blocks(len(users))]
    return without_unused_ids(select_rows(ratings, np.concatenate(places)))


def features_of(parts: list[Ratings], features: dict[Side, Features]) -> dict[Side, Features]:
    """Without the ids that none of these parts has, which would only slow the trials."""
    found = {}
    for side, own in features.items():
        has = torch.stack([ids_of(part, side).rows(own.ids) >= 0 for part in parts])
        found[side] = own.taken(has.any(0).nonzero()[:, 0])
    return found


def held_out_splits(
    sample: Ratings, goal: Goal, effort: Effort, seed: int, *, by_time: bool
) -> list[Split]:
    """None if there is too little to validate on."""
    if len(sample) < _FEWEST_TO_SPLIT:
        return []
    random = np.random.default_rng(seed)
    if by_time:
        past, future = sample.split_by_time(_HELD_SHARES["rating"], keep_ties=False)
        return given_split(past, future, goal, effort, seed)
    eligible = _of_validation_users(sample, goal, effort, random)
    parts = round(1 / _HELD_SHARES[goal])
    count = min(math.ceil(effort.held_out * parts / eligible.sum()), effort.splits, parts)
    count = count if goal == "ranking" else math.ceil(count / 2)  # errors vary less than lists do
    count = max(min(count, effort.sample // (4 * len(sample))), 1)  # large data is split once
    part_of = random.permutation(len(sample)) % parts
    masks = (eligible & (part_of == part) for part in range(count))
    splits = [(select_rows(sample, ~held), select_rows(sample, held)) for held in masks]
    return [split for split in splits if _can_evaluate(split[1], goal)]


def given_split(
    train: Ratings, valid: Ratings, goal: Goal, effort: Effort, seed: int
) -> list[Split]:
    """One given split. Lists for unknown users would tell no two trainers apart."""
    if goal == "ranking":
        rows = train.user_ids.rows(valid.user_ids)
        known = (rows >= 0) & (train.table.counts("user")[rows] > 0)
        valid = select_rows(valid, known[valid.user_rows].numpy())
        valid = select_rows(
            valid, _of_validation_users(valid, goal, effort, np.random.default_rng(seed))
        )
    return [(train, valid)] if _can_evaluate(valid, goal) else []


def _of_validation_users(
    ratings: Ratings, goal: Goal, effort: Effort, random: np.random.Generator
) -> np.ndarray:
    """A mask over the ratings. A list costs far more to evaluate than a predicted rating."""
    users = np.flatnonzero(ratings.table.counts("user").numpy())
    if goal == "ranking":
        users = random.permutation(users)[: effort.validation_users]
    return np.isin(ratings.user_rows.numpy(), users)


def _can_evaluate(held: Ratings, goal: Goal) -> bool:
    return len(held) > 0 if goal == "rating" else bool((held.values > 0).any())
