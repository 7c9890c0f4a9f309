"""A small trained model of each kind, for the tests that all must pass."""

import copy
import functools

import numpy as np
import torch

import torchls
from tests.completion.untrained import named_ratings, triples

RATINGS = named_ratings()


def _as_log(ratings):
    """With times, and every third rating as two events of half its value."""
    users, items, values = map(np.array, zip(*triples(ratings), strict=True))
    counts = 1 + (np.arange(len(ratings)) % 3 == 0)
    events = (each.repeat(counts) for each in (users, items, (values / counts).astype("f4")))
    return torchls.Ratings(*events, times=np.random.default_rng(0).permutation(counts.sum()))


LOG = _as_log(RATINGS)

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
    "blend": functools.partial(torchls.Blend, reg=1, **_SMALL),
    "blend of a log": functools.partial(torchls.Blend, reg=1, **_SMALL),
    "blend for the next": functools.partial(torchls.Blend, goal="next", reg=1, **_SMALL),
    "popular": torchls.Popular,
}
OF_RATINGS = ["als", "als without biases", "gibbs"]
OF_CLICKS = [kind for kind in TRAINERS if kind not in OF_RATINGS]
OF_FACTORS = [kind for kind in TRAINERS if kind not in ("knn", "ease", "popular")]
BLENDS = [kind for kind in TRAINERS if "blend" in kind]
IN_ORDER = ["blend of a log", "blend for the next"]  # the order of a user's events matters


def trained(kind):
    """A copy that a test may change."""
    return copy.deepcopy(_fitted(kind))


@functools.cache
def _fitted(kind):
    train = LOG if kind == "blend of a log" else RATINGS
    return TRAINERS[kind](device="cpu", dtype=torch.float64).fit(train)


def assert_same_lists(top, expected):
    """Tied items may differ, and the last may be tied with one that is not listed."""
    torch.testing.assert_close(top.scores, expected.scores, rtol=1e-6, atol=1e-6)
    for items, others, scores in zip(top.items, expected.items, top.scores, strict=True):
        alone = ((scores[:, None] - scores).abs() < 1e-9).sum(dim=1)[:-1] == 1
        assert all(items[place] == others[place] for place in alone.nonzero()[:, 0])
