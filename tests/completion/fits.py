"""The table of trainers that the shared tests run, and small ratings for them."""

import functools

import torch

import torchls

TRAINERS = {
    "als": functools.partial(torchls.ALS, solver="cholesky"),
    "als-cg": functools.partial(torchls.ALS, solver="cg"),
    "implicit": functools.partial(torchls.ImplicitALS, solver="cg"),
    "gibbs": torchls.Gibbs,
    "sgd": torchls.SGD,
    "full-batch": functools.partial(torchls.SGD, full_batch=True),
}

PLACES = {
    "native": {"backend": "native", "device": "cpu"},
    "torch": {"backend": "torch", "device": "cpu"},
    **({"cuda": {"backend": "torch", "device": "cuda"}} if torch.cuda.is_available() else {}),
}


@functools.cache
def small_split(users=200, items=120, count=6000):
    return torchls.data.synthetic_ratings(users, items, count, rank=3, noise=0.4).split(0.15)


def pairs(ratings):
    return ratings.user_ids[ratings.user_rows], ratings.item_ids[ratings.item_rows]


def figures(model):
    """The history without its times."""
    return [{k: v for k, v in epoch.items() if k != "seconds"} for epoch in model.history]


def assert_identical(model, expected):
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert figures(model) == figures(expected)
    if expected._posterior is not None:
        torch.testing.assert_close(
            vars(model._posterior), vars(expected._posterior), rtol=0, atol=0
        )
