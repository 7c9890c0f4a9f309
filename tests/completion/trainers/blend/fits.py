"""Small blends of the shop's log."""

import copy
import dataclasses
import functools

import torch

from tests.completion.logs import shop
from torchls import Blend

SMALL = Blend(rank=6, epochs=2, reg=2, dtype=torch.float64, device="cpu", progress=False)
BLENDS = {
    "timed": SMALL,
    "timeless": dataclasses.replace(SMALL, future=False),
    "next": dataclasses.replace(SMALL, goal="next", rank=20),
}


def blend(name):
    """A copy that a test may change."""
    return copy.deepcopy(_fitted(name))


@functools.cache
def _fitted(name):
    return BLENDS[name].fit(shop().ratings())
