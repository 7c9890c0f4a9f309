"""Where a user's items give no signal, the trend fills the list."""

import pytest
import torch

from torchls import EASE, ImplicitALS, ItemKNN, Ratings

# Items 0 and 1 share users. Each of the others is alone, and the higher its id, the more users it
# has. Item 2 has the fewest, but they are the latest.
ITEMS = [0, 1, 0, 1, 0, *[5] * 9, *[4] * 6, *[3] * 4, *[2] * 3]
USERS = [0, 0, 1, 1, 2, *range(3, len(ITEMS) - 2)]

trainers = pytest.mark.parametrize("trainer", [ItemKNN(), EASE(reg=1)], ids=["knn", "ease"])


def lists(model, user, basket, **options):
    """Alone and in a batch, as a user and as a basket."""
    for count in (1, 2, 300):
        yield model.recommend([user] * count, **options)
        yield model.recommend_for([basket] * count, **options)


@trainers
def test_items_without_a_link_follow_by_popularity_at_a_score_of_0(trainer):
    model = trainer.fit(Ratings(USERS, ITEMS))
    for top in lists(model, 2, [0]):
        assert top.items[-1] == [1, 5, 4, 3, 2]
        assert top.scores[-1][0] > 0 and not top.scores[-1][1:].any()
    for top in lists(model, 2, [0], k=2, excluded=[5]):
        assert top.items[-1] == [1, 4]


@trainers
def test_with_times_the_latest_come_first(trainer):
    model = trainer.fit(Ratings(USERS, ITEMS, times=range(len(ITEMS))))
    reverse = trainer.fit(Ratings(USERS, ITEMS, times=range(len(ITEMS), 0, -1)))
    for each, first in [(model, 2), (reverse, 5)]:
        assert all(top.items[-1] == [1, first] for top in lists(each, 2, [0], k=2))


@pytest.mark.parametrize("neighbors", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_user_whose_factor_is_zero_gets_the_trend(neighbors, dtype):
    model = ImplicitALS(rank=2, neighbors=neighbors, dtype=dtype).fit(Ratings(USERS, ITEMS))
    model.fold_in(Ratings(["unmoved"], [1], [0.0]))
    for top in lists(model, "unmoved", {1: 0.0}, k=3):
        assert top.items[-1] == [5, 4, 3] and not top.scores[-1].any()
