"""Clicks as counts, whether they came so or as repeated rows."""

import numpy as np

from torchls._core.sparse_rows import block_spans
from torchls.data._converting.arrays import BLOCK
from torchls.data._preparing.prepared import PreparedRatings
from torchls.data._ratings import Ratings
from torchls.data._repeats import has_repeats, merge_repeats


def as_counts(ratings: Ratings) -> Ratings:
    """The ratings with each pair's values added up, in memory; or themselves, if no pair repeats.

    The ids and row numbers stay. That there are no repeats is found once, and remembered.
    """
    if ratings._are_distinct:
        return ratings
    if not isinstance(ratings, PreparedRatings) or _has_stored_repeats(ratings):
        merged = merge_repeats(ratings._columns(), "sum")
        if merged.repeated:
            ratings = ratings._with(merged.columns)
            ratings._are_counts = True
    ratings._are_distinct = True
    return ratings


def _has_stored_repeats(ratings: PreparedRatings) -> bool:
    """A block at a time, so that a file which is to be streamed is not mapped whole."""
    for start, stop in block_spans(ratings._offsets("user"), 0, ratings.num_users, BLOCK // 8):
        rows = ratings._read_rows("user", start, stop)
        users = np.repeat(np.arange(stop - start, dtype=np.int32), rows.offsets.diff().numpy())
        if has_repeats(users, rows.columns.numpy()):
            return True
    return False
