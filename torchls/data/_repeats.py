"""Finding and merging the rows that have the same (user, item) pair."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchls.data._converting.arrays import blocks
from torchls.data._report import counted, warn
from torchls.errors import DataError

Columns = dict[str, np.ndarray]  # by their names in `_table.COLUMNS`

_RUN = 1 << 16  # rows searched at once, if they are in order of user or of item
_SHARE, _MOST_SHARES = 1 << 21, 16  # if they are not, each share takes a pass over all users
_TIMES = ("times", "nanoseconds")
_OUTCOMES = {
    "latest": "the latest rating of each is kept",
    "last": "the last rating of each is kept",
    "first": "the first rating of each is kept",
    "mean": "the ratings of each are averaged",
    "sum": "the rows of each are added up",
    "keep": "all are kept",
}


class Merged(NamedTuple):
    columns: Columns
    kept: np.ndarray | None  # a mask of the given rows, or None if they all are
    repeated: int  # of the rows whose pair had come before
    first: int  # the first row whose pair comes again


def way_to_merge(repeats: str, *, adds_up: bool, has_times: bool) -> str:
    """What the option `repeats` comes to."""
    if repeats == "auto" and adds_up:
        return "sum"
    if repeats in ("auto", "latest"):
        return "latest" if has_times else "last"
    return repeats


def report_repeats(name: str, count: int, pair: tuple[Any, Any], how: str, repeats: str) -> None:
    found = f"{name} has {counted(count, 'repeated pair')}, "
    found += f"first user {pair[0]!r} with item {pair[1]!r}"
    if how == "error":
        raise DataError(f"{found}; set repeats to one of {', '.join(map(repr, _OUTCOMES))}")
    warn(f"{found}; {_OUTCOMES[how]}" + ", unless repeats is set otherwise" * (repeats == "auto"))


def merge_repeats(columns: Columns, how: str, map: Callable[..., Iterator[Any]] = map) -> Merged:
    """One row for each pair, where its last row was (or its first, for "first").

    The given arrays do not change. "keep" and "error" only count. `map` may be a thread pool's.
    """
    merged, kept, count, first = dict(columns), None, 0, len(columns["user_rows"])
    runs = _independent_runs(columns["user_rows"], columns["item_rows"]) if first > 1 else []
    for rows, survivors, changes in filter(None, map(partial(_merge_run, columns, how), runs)):
        count, first = count + len(rows) - len(survivors), min(first, int(rows.min()))
        if how in ("keep", "error"):
            continue
        if kept is None:
            kept = np.ones(len(columns["user_rows"]), dtype=bool)
            merged |= {name: columns[name].copy() for name in changes}
        kept[rows], kept[survivors] = False, True
        for name, entries in changes.items():
            merged[name][survivors] = entries
    if kept is not None:
        for name in merged:
            merged[name] = merged[name][kept]
    return Merged(merged, kept, count, first)


def has_repeats(users: np.ndarray, items: np.ndarray) -> bool:
    runs = (run() for run in _independent_runs(users, items))
    return any(_equal_neighbors(users[run], items[run]).any() for run in runs)


def among_pairs(columns: Columns, pairs: Columns) -> np.ndarray:
    """A mask of the rows whose (user, item) pair is also in `pairs`."""
    wanted = _pair_keys(pairs["user_rows"], pairs["item_rows"])
    wanted.sort()
    found = np.zeros(len(columns["user_rows"]), dtype=bool)
    for block in blocks(len(found)) if len(wanted) else []:
        users, items = columns["user_rows"][block], columns["item_rows"][block]
        order = _order_of_pairs(users, items)  # searches in ascending order stay in the cache
        keys = _pair_keys(users, items)[order]
        found[block][order] = wanted[wanted[:-1].searchsorted(keys)] == keys
    return found


def _pair_keys(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """One int64 per pair of row numbers; negative if either is."""
    return (items.astype(np.int64) << 32) | users


def _merge_run(
    columns: Columns, how: str, select: Callable[[], Any]
) -> tuple[np.ndarray, np.ndarray, Columns] | None:
    """The rows of repeated pairs, the one that stays of each pair, and its new entries."""
    users, items = columns["user_rows"][run := select()], columns["item_rows"][run]
    if not (same := _equal_neighbors(users, items)).any():
        return None
    shared = np.r_[same, False] | np.r_[False, same]
    rows = _order_of_pairs(users, items)[shared]
    rows = rows + run.start if isinstance(run, slice) else run[rows]
    starts = np.flatnonzero(np.r_[True, ~same][shared])
    changes: Columns = {}
    if "times" in columns and how in ("latest", "sum", "mean"):
        latest = rows[_latest([columns[name][rows] for name in _TIMES if name in columns], starts)]
        changes = {n: columns[n][latest] for n in columns if n not in ("user_rows", "item_rows")}
    if how in ("sum", "mean"):
        changes |= _combined(columns, rows, starts, how)
    return rows, rows[starts if how == "first" else np.r_[starts[1:], len(rows)] - 1], changes


def _latest(times: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
    """The place of each pair's latest row. A tie goes to the last."""
    counts, leads = np.diff(starts, append=len(times[0])), True
    for part in times:
        entries = np.where(leads, part, part.min())
        leads &= entries == np.repeat(np.maximum.reduceat(entries, starts), counts)
    return np.maximum.reduceat(np.arange(len(times[0])) * leads, starts)


def _combined(columns: Columns, rows: np.ndarray, starts: np.ndarray, how: str) -> Columns:
    """A pair keeps its total of weight x value. Weights add up in a mean, and average in a sum."""
    add = partial(np.add.reduceat, indices=starts, dtype=np.float64)
    values = columns["values"][rows].astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        if "weights" in columns:
            given = columns["weights"][rows]
            weights = add(given) / (add(given > 0).clip(min=1) if how == "sum" else 1)
            sums = {"values": add(values * given) / np.where(weights, weights, 1)}
            sums["weights"] = weights
        else:
            counts = 1 if how == "sum" else np.diff(starts, append=len(rows))
            sums = {"values": add(values) / counts}
        sums = {name: entries.astype(columns[name].dtype) for name, entries in sums.items()}
    if not all(np.isfinite(entries).all() for entries in sums.values()):
        raise DataError(
            f"the sum of a repeated pair is too large for {columns['values'].dtype}; "
            "scale the numbers down, or set repeats to 'last'"
        )
    return sums


def _equal_neighbors(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """With the pairs in order, whether each but the first is the one before it."""
    keys, _ = _keys(users, items)
    keys.sort()
    return keys[1:] == keys[:-1]


def _order_of_pairs(users: np.ndarray, items: np.ndarray) -> np.ndarray:
    """A stable argsort. Sorting keys that end in their own place is several times quicker."""
    (keys, span), bits = _keys(users, items), len(users).bit_length()
    if span << bits >= 2**63:
        return keys.argsort(kind="stable")
    keys = keys.astype(np.int64, copy=False)
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys


def _keys(users: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, int]:
    """A number for each pair, and a bound on them. In 32 bits they sort twice as fast."""
    if len(users) == 0:
        return _pair_keys(users, items), 0
    first_user, first_item = users.min(), items.min()
    user_span, item_span = int(users.max() - first_user) + 1, int(items.max() - first_item) + 1
    keys = np.subtract(items, first_item, dtype="i4" if user_span * item_span < 2**31 else "i8")
    keys *= user_span
    keys += users - first_user
    return keys, user_span * item_span


def _independent_runs(users: np.ndarray, items: np.ndarray) -> list[Callable[[], Any]]:
    """Functions that each give a slice or an index of rows, with no pair in two of them."""
    if len(users) <= _RUN:
        return [partial(slice, 0, len(users))]
    for rows in (users, items):
        if all((rows[1:][part] >= rows[:-1][part]).all() for part in blocks(len(rows) - 1, _RUN)):
            cuts = np.unique(np.searchsorted(rows, rows[::_RUN])).tolist()
            return [partial(slice, start, stop) for start, stop in pairwise([*cuts, len(rows)])]
    if (count := min(1 << (len(users) // _SHARE).bit_length(), _MOST_SHARES)) == 1:
        return [partial(slice, 0, len(users))]
    shares = users.astype(np.uint8) & (count - 1)
    return [partial(lambda share: np.flatnonzero(shares == share), n) for n in range(count)]
