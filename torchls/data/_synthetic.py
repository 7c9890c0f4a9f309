"""Made-up ratings with the long tails of real ones."""

import math

import numpy as np

from torchls._core.checks import check_integer, check_number
from torchls._core.sparse_rows import MAX_ROWS
from torchls.data._converting.matrices import Entries
from torchls.data._ratings import Ratings, from_entries

_MEAN, _USER_BIAS, _ITEM_BIAS, _INTERACTION = 3.5, 0.4, 0.4, 0.6  # the last three are spreads
_ACTIVITY_SPREAD = 1.18  # of log counts: the median user has half the mean count
_POPULARITY_POWER, _POPULARITY_SHIFT = 1.4, 0.0015  # popularity is (place + shift) ** -power
_TASTES, _TASTE_PULL = 16, 0.6
_BLOCK = 1 << 16


def synthetic_ratings(
    num_users: int,
    num_items: int,
    num_ratings: int,
    *,
    rank: int = 8,
    noise: float = 0.6,
    stars: bool = True,
    seed: int = 0,
) -> Ratings:
    """Exactly `num_ratings` ratings, no pair twice: biases plus a low-rank matrix plus noise.

    The tails are long. At a density near 1%, the median user has half the mean number of ratings
    and about half of the users rate the top item. Users lean towards items that they like, so
    which pairs are rated says something too. Little memory is needed beyond the result's.

    Args:
        num_users: the user ids are 0 to `num_users - 1`; each has a rating if there are enough.
        num_items: the item ids are 0 to `num_items - 1`; rare ones may have no rating.
        num_ratings: at most `num_users * num_items`. They come in order of user.
        rank: of the part that is not biases.
        noise: standard deviation of the Gaussian noise.
        stars: round to whole stars from 1 to 5. Without it the values are real, around 3.5.
        seed: fixes the result.
    """
    _check(num_users, num_items, num_ratings, rank, noise, seed)
    random = np.random.default_rng(int(seed) % 2**64)
    counts = _ratings_per_user(random, num_users, num_items, num_ratings)
    user_factors = random.standard_normal((num_users, rank), dtype=np.float32)
    item_factors = random.standard_normal((num_items, rank), dtype=np.float32) / math.sqrt(rank)
    user_biases = _MEAN + _USER_BIAS * random.standard_normal(num_users, dtype=np.float32)
    item_biases = _ITEM_BIAS * random.standard_normal(num_items, dtype=np.float32)
    tastes = random.standard_normal((_TASTES, rank), dtype=np.float32)
    taste_of_user = (user_factors @ tastes.T).argmax(axis=1)
    favourites = _items_by_appeal(random, tastes, item_factors)

    user_rows = np.repeat(np.arange(num_users, dtype=np.int32), counts)
    item_rows = np.empty(num_ratings, dtype=np.int32)
    values = np.empty(num_ratings, dtype=np.float32)
    starts = np.cumsum(counts) - counts
    for first, last in _user_blocks(starts):
        block = slice(starts[first], starts[last] + counts[last])
        users = user_rows[block].astype(np.intp)
        places = _distinct_places(random, counts[first : last + 1], num_items)
        item_rows[block] = items = favourites.take(taste_of_user[users] * num_items + places)
        products = np.einsum("nr,nr->n", user_factors.take(users, 0), item_factors.take(items, 0))
        scores = user_biases[users] + item_biases[items] + _INTERACTION * products
        scores += noise * random.standard_normal(len(users), dtype=np.float32)
        values[block] = scores.round().clip(1, 5) if stars else scores
    return from_entries(Entries(user_rows, item_rows, values, (num_users, num_items)))


def _check(
    num_users: int, num_items: int, num_ratings: int, rank: int, noise: float, seed: int
) -> None:
    for name, size in {"num_users": num_users, "num_items": num_items, "rank": rank}.items():
        check_integer(name, size, 1, MAX_ROWS)
    check_integer("num_ratings", num_ratings, 1, int(num_users) * int(num_items))
    check_number("noise", noise)
    check_integer("seed", seed, None)


def _ratings_per_user(
    random: np.random.Generator, num_users: int, num_items: int, total: int
) -> np.ndarray:
    """Log-normal counts that add up to `total`, none above `num_items`."""
    activity = random.lognormal(sigma=_ACTIVITY_SPREAD, size=num_users)
    counts = np.full(num_users, int(total >= num_users), dtype=np.int64)
    while left := total - counts.sum():
        weights = activity * (counts < num_items)
        counts = np.minimum(counts + random.multinomial(left, weights / weights.sum()), num_items)
    return counts


def _items_by_appeal(
    random: np.random.Generator, tastes: np.ndarray, item_factors: np.ndarray
) -> np.ndarray:
    """`[tastes, items]`: for each taste, all items from the most to the least often rated."""
    places = random.permutation(len(item_factors)) / len(item_factors)
    popularity = -_POPULARITY_POWER * np.log(places + _POPULARITY_SHIFT)
    appeals = (popularity + _TASTE_PULL * (item_factors @ taste) for taste in tastes)
    return np.stack([np.argsort(-appeal).astype(np.int32) for appeal in appeals])


def _user_blocks(starts: np.ndarray) -> list[tuple[int, int]]:
    """First and last user of each run of users that has about `_BLOCK` ratings."""
    firsts = np.unique(starts // _BLOCK, return_index=True)[1]
    return list(zip(firsts, [*(firsts[1:] - 1), len(starts) - 1], strict=True))


def _distinct_places(random: np.random.Generator, counts: np.ndarray, num_items: int) -> np.ndarray:
    """For each user in turn, `count` different places in an order of appeal, mostly early ones.

    A user's j-th draw comes from the j-th slice of the popularity distribution, so the draws
    ascend. Adding j to each then makes them differ, with no sort and no second try.
    """
    count = np.repeat(counts, counts)
    j = np.arange(len(count)) - np.repeat(np.cumsum(counts) - counts, counts)
    quantiles = (j + random.random(len(j))) / count
    exponent = 1 - _POPULARITY_POWER
    top, bottom = _POPULARITY_SHIFT**exponent, (1 + _POPULARITY_SHIFT) ** exponent
    fractions = (top + quantiles * (bottom - top)) ** (1 / exponent) - _POPULARITY_SHIFT
    room = num_items - count
    return j + np.minimum((fractions * (room + 1)).astype(np.int64), room)
