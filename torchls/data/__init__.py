"""Ratings: reading, making, splitting and loading them."""

from torchls.data._ids import Ids
from torchls.data._loading.loader import RatingsLoader
from torchls.data._preparing.prepare import prepare
from torchls.data._ratings import Ratings
from torchls.data._reading.functions import read_pairs, read_ratings, read_titles
from torchls.data._synthetic import synthetic_ratings

__all__ = [
    "Ids",
    "Ratings",
    "RatingsLoader",
    "prepare",
    "read_pairs",
    "read_ratings",
    "read_titles",
    "synthetic_ratings",
]
