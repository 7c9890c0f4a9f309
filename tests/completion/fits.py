"""The table of trainers that the shared tests run, and small ratings for them."""

import functools

import numpy as np
import torch

import torchls
from torchls.data.internal import select_rows

TRAINERS = {
    "als": functools.partial(torchls.ALS, solver="cholesky"),
    "als-cg": functools.partial(torchls.ALS, solver="cg"),
    "implicit": functools.partial(torchls.ImplicitALS, solver="cg"),
    "gibbs": torchls.Gibbs,
    "sgd": torchls.SGD,
    "full-batch": functools.partial(torchls.SGD, full_batch=True),
}

# With all that ImplicitALS can add, without epochs, and blended.
CLICK_TRAINERS = {
    "implicit-rich": functools.partial(
        torchls.ImplicitALS, solver="cg", popularity=0.25, activity=0.1, neighbors=1.0
    ),
    "itemknn": functools.partial(torchls.ItemKNN, k=30),
    "ease": torchls.EASE,
    "popular": torchls.Popular,
    "blend": functools.partial(torchls.Blend, solver="cg"),
    "blend-next": functools.partial(torchls.Blend, solver="cg", goal="next"),
}

PLACES = {
    "native": {"backend": "native", "device": "cpu"},
    "torch": {"backend": "torch", "device": "cpu"},
    **({"cuda": {"backend": "torch", "device": "cuda"}} if torch.cuda.is_available() else {}),
}


@functools.cache
def small_split(users=200, items=120, count=6000):
    return torchls.data.synthetic_ratings(users, items, count, rank=3, noise=0.4).split(0.15)


@functools.cache
def clicks_split(users=400, items=150, tastes=6):
    """Each user has one taste, and clicks on its items, the popular ones more."""
    random = np.random.default_rng(0)
    shares_taste = np.arange(users)[:, None] % tastes == np.arange(items) % tastes
    chances = np.where(shares_taste, 0.9, 0.04) * random.uniform(0.1, 1, items)
    clicked = random.random((users, items)) < chances * random.uniform(0.2, 1, (users, 1))
    return torchls.Ratings(*clicked.nonzero()).split(0.2)


def weighted_clicks():
    """With dislikes, zeros and weights, and with short and long rows."""
    random = np.random.default_rng(0)
    users, items = (random.random((70, 50)) < random.uniform(0.05, 0.6, (70, 1))).nonzero()
    values, weights = random.integers(-1, 5, len(users)), random.uniform(0, 2, len(users))
    return torchls.Ratings(users, items, values, weights=weights)


def dense(ratings, entries):
    """The sums of some number for each rating, by row numbers, in float64."""
    matrix = np.zeros((ratings.num_users, ratings.num_items))
    np.add.at(matrix, (ratings.user_rows.numpy(), ratings.item_rows.numpy()), np.asarray(entries))
    return matrix


def all_predictions(model):
    users, items = np.indices((model.num_users, model.num_items)).reshape(2, -1)
    found = model.predict(model.user_ids[users], model.item_ids[items])
    return found.view(model.num_users, -1).cpu().numpy()


def pairs(ratings):
    return ratings.user_ids[ratings.user_rows], ratings.item_ids[ratings.item_rows]


def figures(model):
    """The history without its times."""
    return [{k: v for k, v in epoch.items() if k != "seconds"} for epoch in model.history]


def divided(ratings, held):
    return select_rows(ratings, ~held), select_rows(ratings, held)


def tables(model):
    """The parameters and buffers."""
    return {
        name: each.detach() for name, each in [*model.named_parameters(), *model.named_buffers()]
    }


def assert_identical(model, expected):
    assert figures(model) == figures(expected)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
