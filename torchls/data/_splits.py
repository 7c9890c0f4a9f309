"""Which rows a split holds out, as a mask or a number for each row."""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import torch

from torchls._core.checks import check_integer
from torchls.data._converting.arrays import blocks
from torchls.data._ids import Ids
from torchls.data._repeats import Columns
from torchls.data._report import counted, warn
from torchls.errors import DataError, InputError


def at_random(length: int, fraction: float, seed: int) -> Iterator[np.ndarray]:
    """The mask, a block at a time."""
    count = _test_size(length, fraction)
    for block, order in _shuffled_blocks(length, seed):
        yield order < count * block.stop // length - count * block.start // length


def fold_numbers(length: int, count: int, seed: int) -> np.ndarray:
    check_integer("the number of folds", count, 2, length)
    numbers = np.empty(length, dtype=np.min_scalar_type(count))
    for block, order in _shuffled_blocks(length, seed):
        numbers[block] = (block.start + order) % count
    return numbers


def latest(events: Columns, fraction: float, keep_ties: bool | None, user_ids: Ids) -> np.ndarray:
    _check_keep_ties(keep_ties)
    users, times = events["user_rows"], _order_of_time(events)
    first = len(times) - _test_size(len(times), fraction)
    start = np.partition(times, first)[first]
    held = times > start
    tied = np.flatnonzero(times == start)
    before, after = np.split(tied, [first - np.count_nonzero(times < start)])
    held[after] = True
    cut = np.intersect1d(users[before], users[after])
    if keep_ties is None:
        _warn_of_ties(users[tied], cut, user_ids)
    elif keep_ties:
        moved = tied[np.isin(users[tied], cut)]
        held[moved] = True
        held[moved] = not held.all()
        if not held.any():
            raise DataError(
                "all events have the same time, so keep_ties=True leaves none to test; "
                "check the times, or split at random"
            )
    return held


def last_of_each(events: Columns, count: int, keep_ties: bool | None, user_ids: Ids) -> np.ndarray:
    check_integer("count", count, 1)
    _check_keep_ties(keep_ties)
    users, times = events["user_rows"], _order_of_time(events) if "times" in events else None
    order = np.lexsort((users,) if times is None else (times, users))
    totals = np.bincount(users)
    tested = np.flatnonzero(totals > count)
    if len(tested) == 0:
        raise InputError(f"no user has more than {count} ratings, so none can be held out")
    ends = np.cumsum(totals)[tested]
    held = np.zeros(len(users), dtype=bool)
    held[order[ends[:, None] - np.arange(1, count + 1)]] = True
    if times is None:
        return held
    starts = times[order[ends - count]]  # of each user's test events
    if keep_ties is None:
        _warn_of_ties(users, tested[times[order[ends - count - 1]] == starts], user_ids)
    elif keep_ties:
        has_earlier, start = np.zeros(len(totals), bool), np.zeros(len(totals), times.dtype)
        has_earlier[tested], start[tested] = times[order[ends - totals[tested]]] < starts, starts
        held = has_earlier[users] & (times >= start[users])
        if not held.any():
            raise DataError(
                f"no user has an event at an earlier time than their last {count}, so "
                "keep_ties=True leaves none to test; check the times, or split at random"
            )
    return held


def _order_of_time(events: Columns) -> np.ndarray:
    """Integers that sort as the times do: to the nanosecond, if they span less than 146 years."""
    seconds = events["times"]
    if "nanoseconds" not in events or len(seconds) == 0:
        return seconds
    first = int(seconds.min())
    ticks = max(min(2**62 // (int(seconds.max()) - first + 1), 10**9), 1)
    fractions = events["nanoseconds"] // -(-(10**9) // ticks)
    return (seconds.astype(np.int64) - first) * ticks + fractions


def _check_keep_ties(keep_ties: object) -> None:
    if keep_ties is not None and not isinstance(keep_ties, bool | np.bool):
        raise InputError(f"keep_ties must be True, False or None, not {keep_ties!r}")


def _warn_of_ties(users: np.ndarray, cut: np.ndarray, user_ids: Ids) -> None:
    """`cut` holds the users who have events of one time on both sides."""
    if len(cut):
        chunks = (users[block] for block in blocks(len(users)))
        first = next(found[0] for each in chunks if len(found := each[np.isin(each, cut)]))
        warn(
            "the split separates events that share a time, such as the lines of one order, for "
            f"{counted(len(cut), 'user')}, first user {user_ids[int(first)]!r}; that leaks test "
            "data into training. Set keep_ties=True (--keep-ties) to keep them on one side, or "
            "keep_ties=False to accept it"
        )


def _test_size(length: int, fraction: float) -> int:
    if not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise InputError(f"the test fraction must lie between 0 and 1, not {fraction!r}")
    if length < 2:
        raise InputError(
            f"a split needs at least 2 ratings, and there are {length} (a random split counts "
            "repeated clicks on an item once); give more data"
        )
    return min(max(round(length * fraction), 1), length - 1)


def _shuffled_blocks(length: int, seed: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A permutation for each block: one of 100M ratings would take 800 MB and miss the cache."""
    check_integer("seed", seed, None)
    generator = torch.Generator().manual_seed(int(seed) % 2**64)
    for block in blocks(length):
        order = torch.randperm(block.stop - block.start, generator=generator, device="cpu")
        yield block, order.numpy()
