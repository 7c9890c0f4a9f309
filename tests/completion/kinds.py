"""A small trained model of each kind, for the tests that all must pass."""

import copy
import functools

import torch

import torchls
from tests.completion.untrained import named_ratings

RATINGS = named_ratings()

_SMALL = {"rank": 5, "epochs": 3}
TRAINERS = {
    "als": functools.partial(torchls.ALS, reg=1, **_SMALL),
    "als without biases": functools.partial(torchls.ALS, reg=1, biases=False, **_SMALL),
    "gibbs": functools.partial(torchls.Gibbs, **_SMALL),
    "implicit": functools.partial(torchls.ImplicitALS, reg=1, **_SMALL),
    "implicit with neighbors": functools.partial(
        torchls.ImplicitALS, reg=1, neighbors=2, popularity=0.3, activity=0.2, **_SMALL
    ),
    "implicit of high rank": functools.partial(torchls.ImplicitALS, reg=1, rank=130, epochs=1),
    "knn": torchls.ItemKNN,
    "ease": functools.partial(torchls.EASE, reg=5),
}
OF_RATINGS = ["als", "als without biases", "gibbs"]
OF_CLICKS = [kind for kind in TRAINERS if kind not in OF_RATINGS]
OF_FACTORS = [kind for kind in TRAINERS if kind not in ("knn", "ease")]


def trained(kind):
    """A copy that a test may change."""
    return copy.deepcopy(_fitted(kind))


@functools.cache
def _fitted(kind):
    return TRAINERS[kind](device="cpu", dtype=torch.float64).fit(RATINGS)


def assert_same_lists(top, expected):
    """Tied items may differ, and the last may be tied with one that is not listed."""
    torch.testing.assert_close(top.scores, expected.scores, rtol=1e-6, atol=1e-6)
    for items, others, scores in zip(top.items, expected.items, top.scores, strict=True):
        alone = ((scores[:, None] - scores).abs() < 1e-9).sum(dim=1)[:-1] == 1
        assert all(items[place] == others[place] for place in alone.nonzero()[:, 0])
