"""Ratings: reading, making, splitting and loading them."""

from torchls.data._ids import Ids
from torchls.data._ratings import Ratings
from torchls.data._read import prepare, read_ratings
from torchls.data._synthetic import synthetic_ratings

__all__ = ["Ids", "Ratings", "prepare", "read_ratings", "synthetic_ratings"]
