"""Finding and merging the rows that rate one (user, item) pair more than once."""

from concurrent.futures import Executor
from itertools import pairwise

import numpy as np

from torchls.data._converting.arrays import blocks
from torchls.data._splits import pair_keys

_RUN = 1 << 16


def find_repeats(
    users: np.ndarray, items: np.ndarray, pool: Executor
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of repeated pairs, pair by pair in file order, and where each pair starts there."""

    def search(run: slice) -> tuple[np.ndarray, np.ndarray]:
        keys = _sorted_keys(users[run], items[run])
        same = keys[1:] == keys[:-1]
        if not same.any():
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=bool)
        shared = np.r_[same, False] | np.r_[False, same]
        del keys
        order = pair_keys(users[run], items[run]).argsort(kind="stable")
        return run.start + order[shared], np.r_[True, ~same][shared]

    rows, starts = zip(*pool.map(search, _independent_runs(users, items)), strict=True)
    return np.concatenate(rows), np.flatnonzero(np.concatenate(starts))


def merge_repeats(values: np.ndarray, rows: np.ndarray, starts: np.ndarray, how: str) -> np.ndarray:
    """Which rows to keep: each pair's first, or else its last, into which any sum or mean goes."""
    counts = np.diff(starts, append=len(rows))
    survivors = rows[starts if how == "first" else starts + counts - 1]
    if how in ("sum", "mean"):
        sums = np.add.reduceat(values[rows].astype(np.float64), starts)
        with np.errstate(over="ignore"):
            values[survivors] = sums if how == "sum" else sums / counts
    kept = np.ones(len(values), dtype=bool)
    kept[rows] = False
    kept[survivors] = True
    return kept


def _sorted_keys(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """In the order of `pair_keys`, but in 32 bits where they fit, which sort twice as fast."""
    first_user, first_item = users.min(), items.min()
    user_span, item_span = int(users.max() - first_user) + 1, int(items.max() - first_item) + 1
    if user_span * item_span < 2**31:
        keys = (items - first_item) * np.int32(user_span) + (users - first_user)
    else:
        keys = pair_keys(users, items)
    keys.sort()
    return keys


def _independent_runs(users: np.ndarray, items: np.ndarray) -> list[slice]:
    """Most files are in order of user or of item, and can be searched a piece at a time."""
    for rows in (users, items):
        if all((rows[1:][part] >= rows[:-1][part]).all() for part in blocks(len(rows) - 1, _RUN)):
            cuts = np.unique(np.searchsorted(rows, rows[::_RUN])).tolist()
            return [slice(start, stop) for start, stop in pairwise([*cuts, len(rows)])]
    return [slice(0, len(users))]
