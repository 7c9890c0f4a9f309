"""Whether values are ratings to predict, or counts of something that users did."""

import numpy as np

from torchls.completion.ranking.metrics import Goal
from torchls.data import Ratings

_MOST_VALUES = 2**20  # to look at


def infer_goal(ratings: Ratings) -> tuple[Goal, str]:
    """The goal, and the reason for it."""
    if not ratings.table.has_values:
        return "ranking", "the data have no values"
    _, _, low, high = ratings.table.summary()
    if low == high:
        return "ranking", "all values are the same"
    if ratings.table.are_counts:
        return "ranking", "the values are counts"
    if _look_like_counts(ratings.values.numpy()[:: -(-len(ratings) // _MOST_VALUES)]):
        return "ranking", "the values look like counts"
    return "rating", "the values look like ratings"


def _look_like_counts(values: np.ndarray) -> bool:
    """Counts and amounts are right-skewed with a rare maximum. A rating scale uses its top too."""
    values = values.astype(np.float64)
    deviations = values - values.mean()
    if np.mean(values < 0) > 0.05 or not deviations.any():  # a few returned goods may be negative
        return False
    is_skewed = np.mean((deviations / deviations.std()) ** 3) > 0.5
    mostly_once = values.min() == 1 and np.mean(values == 1) > 0.5
    has_rare_maximum = np.count_nonzero(values == values.max()) <= max(1, len(values) // 100)
    return bool(is_skewed and (mostly_once or has_rare_maximum))
