import numpy as np

from torchls import Ratings
from torchls.data.internal import for_training


def test_items_list_their_users_in_order_and_keep_repeats_and_zeros():
    random = np.random.default_rng(0)
    ratings = Ratings(*random.integers(0, 12, (3, 400)))
    offsets, users, values, _ = for_training(ratings).table.grouped("item")
    for item in range(ratings.num_items):
        span, own = slice(offsets[item], offsets[item + 1]), ratings.item_rows == item
        expected = zip(ratings.user_rows[own].tolist(), ratings.values[own].tolist(), strict=True)
        found = zip(users[span].tolist(), values[span].tolist(), strict=True)
        assert list(found) == sorted(expected, key=lambda entry: entry[0])
