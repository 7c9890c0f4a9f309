"""Tells one set of ratings from another, for checkpoints and between processes."""

from torchls.completion.training.processes import Processes
from torchls.data import Ratings


def outline(ratings: Ratings | None, processes: Processes) -> object:
    """What processes compare to see that they have the same ratings."""
    return None if ratings is None else describe(ratings, processes)


def describe(ratings: Ratings, processes: Processes) -> str:
    """What a checkpoint records of its ratings."""
    return f"{len(ratings):,} ratings with checksum {ratings._fingerprint()}"
