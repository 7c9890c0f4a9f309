"""Which ratings a split holds out. Each function gives one mark per rating."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchls._core.checks import check_integer
from torchls.data._converting.arrays import blocks
from torchls.errors import InputError


def at_random(length: int, fraction: float, seed: int) -> np.ndarray:
    return np.concatenate(list(at_random_in_blocks(length, fraction, seed)))


def at_random_in_blocks(length: int, fraction: float, seed: int) -> Iterator[np.ndarray]:
    count = _test_size(length, fraction)
    for block, order in _shuffled_blocks(length, seed):
        yield order < count * block.stop // length - count * block.start // length


def fold_numbers(length: int, count: int, seed: int) -> np.ndarray:
    check_integer("the number of folds", count, 2, length)
    numbers = np.empty(length, dtype=np.min_scalar_type(count))
    for block, order in _shuffled_blocks(length, seed):
        numbers[block] = (block.start + order) % count
    return numbers


def order_of_time(seconds: Any, nanoseconds: np.ndarray | None) -> Any:
    """Integers that sort as the times do: to the nanosecond, if they span less than 146 years."""
    if nanoseconds is None or len(seconds) == 0:
        return seconds
    first = int(seconds.min())
    ticks = max(min(2**62 // (int(seconds.max()) - first + 1), 10**9), 1)
    return (seconds.astype(np.int64) - first) * ticks + nanoseconds // -(-(10**9) // ticks)


def latest(times: np.ndarray, fraction: float) -> np.ndarray:
    first = len(times) - _test_size(len(times), fraction)
    start = np.partition(times, first)[first]
    held = times > start
    tied = np.flatnonzero(times == start)
    held[tied[first - np.count_nonzero(times < start) :]] = True
    return held


def last_of_each(users: np.ndarray, times: np.ndarray | None, count: int) -> np.ndarray:
    check_integer("count", count, 1)
    order = np.lexsort((users,) if times is None else (times, users))
    totals = np.bincount(users)
    ends = np.cumsum(totals)[totals > count]
    if len(ends) == 0:
        raise InputError(f"no user has more than {count} ratings, so none can be held out")
    held = np.zeros(len(users), dtype=bool)
    held[order[ends[:, None] - np.arange(1, count + 1)]] = True
    return held


def among_pairs(
    rows: tuple[np.ndarray, np.ndarray], pairs: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Which ratings are among the (user, item) pairs, and which pairs are among the ratings."""
    wanted, pair_places = np.unique(pair_keys(*pairs), return_inverse=True)
    held, found = np.zeros(len(rows[0]), dtype=bool), np.zeros(len(wanted), dtype=bool)
    for block in blocks(len(held)):
        keys = pair_keys(rows[0][block], rows[1][block])
        places = np.searchsorted(wanted, keys).clip(max=len(wanted) - 1)
        held[block] = wanted[places] == keys
        found[places[held[block]]] = True
    return held, found[pair_places]


def pair_keys(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """One int64 per pair of row numbers; negative if either is."""
    return (items.astype(np.int64) << 32) | users


def _test_size(length: int, fraction: float) -> int:
    if not isinstance(fraction, Real) or not 0 < fraction < 1:
        raise InputError(f"the test fraction must lie between 0 and 1, not {fraction!r}")
    if length < 2:
        raise InputError(f"a split needs at least 2 ratings, and there are {length}")
    return min(max(round(length * fraction), 1), length - 1)


def _shuffled_blocks(length: int, seed: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A permutation for each block: one of 100M ratings would take 800 MB and miss the cache."""
    check_integer("seed", seed, None)
    generator = torch.Generator().manual_seed(int(seed) % 2**64)
    for block in blocks(length):
        order = torch.randperm(block.stop - block.start, generator=generator, device="cpu")
        yield block, order.numpy()
