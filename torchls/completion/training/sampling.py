"""A part of large data, which stands for it while a trainer validates."""

import numpy as np
import torch

from torchls._core.sides import Side, ids_of
from torchls.data import Ratings
from torchls.data.internal import Features, blocks, select_rows, without_unused_ids

Split = tuple[Ratings, Ratings]  # what to fit, and what to validate on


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
