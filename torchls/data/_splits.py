"""Which rows a split holds out, as a mask or a number for each row."""

from collections.abc import Callable, Iterable, Iterator
from numbers import Real

import numpy as np
import torch

from torchls._core.checks import check_integer
from torchls.data._converting.arrays import blocks
from torchls.data._converting.moments import Moment
from torchls.data._ids import Ids
from torchls.data._repeats import Columns
from torchls.data._report import counted, warn
from torchls.errors import DataError, InputError

_RADIX_BITS = 12  # of a time, that one pass over the events settles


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


def since(events: Columns, moment: Moment, block: slice = slice(None)) -> np.ndarray:
    """A mask of the events at or after that time."""
    seconds = events["times"][block]
    nanoseconds = events["nanoseconds"][block] if "nanoseconds" in events else 0
    in_that_second = (seconds == moment.seconds) & (nanoseconds >= moment.nanoseconds)
    return (seconds > moment.seconds) | in_that_second


def at_time(events: Columns, spans: list[slice], at: Moment) -> Iterator[np.ndarray]:
    """The mask, a span at a time."""
    if not spans:
        raise DataError("these ratings hold no events to split; check the file or the selection")
    count = 0
    for span in spans:
        yield (held := since(events, at, span))
        count += int(np.count_nonzero(held))
    if count in (0, len(events["times"])):
        first, last = map(Moment, _extremes(events["times"][span] for span in spans))
        raise DataError(
            f"a split at {at} leaves nothing to {'train on' if count else 'test'}: the events run "
            f"from {first} to {last}; choose a time within that period"
        )


def latest(
    events: Columns, spans: list[slice], fraction: float, keep_ties: bool | None, user_ids: Ids
) -> Iterator[np.ndarray]:
    """The mask, a span at a time, so that the events may lie in scratch files."""
    length = len(events["times"])
    train_size = length - _test_size(length, fraction)
    order = _order_of_time(events, spans)
    start, tied_in_train = _ranked(lambda: map(order, spans), train_size)

    def cuts() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each span's mask, and the places and users of its events at the time of the cut."""
        left = tied_in_train
        for span in spans:
            times = order(span)
            held, tied = times > start, np.flatnonzero(times == start)
            held[tied[left:]] = True
            left = max(left - len(tied), 0)
            yield held, tied, events["user_rows"][span][tied]

    in_train, in_test = np.zeros((2, len(user_ids)), dtype=bool)
    for held, tied, users in cuts():
        in_train[users[~held[tied]]] = in_test[users[held[tied]]] = True
    is_cut = in_train & in_test
    if keep_ties is None:
        _warn_of_ties((users for *_, users in cuts()), np.flatnonzero(is_cut), user_ids)
    train_can_spare = train_size > tied_in_train or (in_train & ~in_test).any()
    has_test = False
    for held, tied, users in cuts():
        if keep_ties:
            held[tied[is_cut[users]]] = train_can_spare
        has_test |= bool(held.any())
        yield held
    if not has_test:
        raise DataError(
            "all events have the same time, so keep_ties=True leaves none to test; "
            "check the times, or split at random"
        )


def last_of_each(events: Columns, count: int, keep_ties: bool | None, user_ids: Ids) -> np.ndarray:
    check_integer("count", count, 1)
    check_keep_ties(keep_ties)
    users, spans = events["user_rows"], list(blocks(len(events["user_rows"])))
    times = _order_of_time(events, spans)(slice(None)) if "times" in events else None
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
        cut = tested[times[order[ends - count - 1]] == starts]
        _warn_of_ties((users[span] for span in spans), cut, user_ids)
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


def _order_of_time(events: Columns, spans: list[slice]) -> Callable[[slice], np.ndarray]:
    """A span's integers that sort as the times do: to the nanosecond, in a log under 146 years."""
    seconds = events["times"]
    if "nanoseconds" not in events or len(seconds) == 0:
        return seconds.__getitem__
    first, last = _extremes(seconds[span] for span in spans)
    ticks = max(min(2**62 // (last - first + 1), 10**9), 1)
    nanoseconds, tick = events["nanoseconds"], -(-(10**9) // ticks)
    return lambda span: (seconds[span].astype(np.int64) - first) * ticks + nanoseconds[span] // tick


def _extremes(pieces: Iterable[np.ndarray]) -> tuple[int, int]:
    ends = [int(end) for piece in pieces for end in (piece.min(), piece.max())]
    return min(ends), max(ends)


def _ranked(pieces: Callable[[], Iterable[np.ndarray]], rank: int) -> tuple[int, int]:
    """The integer at that place in sorted order, and how many equal ones come before it.

    A radix select, since `np.partition` needs them all in memory.
    """
    low, high = _extremes(pieces())
    while low < high:
        shift = max((high - low).bit_length() - _RADIX_BITS, 0)
        base = low >> shift
        counts = np.zeros((high >> shift) - base + 1, dtype=np.int64)
        for piece in pieces():
            digits = (piece[(piece >= low) & (piece <= high)] >> shift) - base
            counts += np.bincount(digits, minlength=len(counts))
        digit = int(counts.cumsum().searchsorted(rank, "right"))
        rank -= int(counts[:digit].sum())
        start = (base + digit) << shift
        low, high = max(low, start), min(high, start + (1 << shift) - 1)
    return low, rank


def check_keep_ties(keep_ties: object) -> None:
    if keep_ties is not None and not isinstance(keep_ties, bool | np.bool):
        raise InputError(f"keep_ties must be True, False or None, not {keep_ties!r}")


def _warn_of_ties(users: Iterable[np.ndarray], cut: np.ndarray, user_ids: Ids) -> None:
    """`cut` holds the users who have events of one time on both sides."""
    if len(cut):
        first = next(found[0] for each in users if len(found := each[np.isin(each, cut)]))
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
