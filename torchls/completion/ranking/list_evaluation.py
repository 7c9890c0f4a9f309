"""Scores ready-made lists, whichever system made them."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import torch

from torchls._core.checks import check_integer
from torchls.completion.ranking import id_lists
from torchls.completion.ranking.id_lists import Pattern, as_list
from torchls.completion.ranking.metrics import RelevantPairs, averaged
from torchls.completion.ranking.results import ListMetrics, TopItems
from torchls.completion.ranking.search import Best
from torchls.data import Ids, Ratings
from torchls.data.internal import check_ratings, find_rows, warn
from torchls.errors import DataError, InputError, ShapeError


def evaluate_lists(
    lists: TopItems | Mapping[Any, Any],
    test: Ratings,
    k: int = 10,
    *,
    threshold: float | None = None,
    users: Any = None,
) -> ListMetrics:
    """The ranking metrics of lists from any system, for each user and on average.

    Every user with a relevant test item counts, and scores 0 without a list. An item that is listed
    again, or that the test lacks, takes a place and is a miss. So are the places that a short list
    leaves empty. As everywhere, `"7"` and `7` are the same id.

    Args:
        lists: A dict from each user to their items, best first, or a result of `recommend`.
        test: What the lists should hold.
        k: How much of each list counts.
        threshold: Values this high or higher are the relevant ones. By default all positive ones.
        users: Whose each list of a `TopItems` is, if it does not say, as from `recommend_for`.

    Example:
        >>> test = torchls.Ratings(["ann", "bob"], [1, 2])
        >>> result = evaluate_lists({"ann": [1, 2], "bob": [1, 2]}, test, k=2)
        >>> result["mrr"], result.per_user["user"], result.per_user["mrr"].tolist()
        (0.75, ['ann', 'bob'], [1.0, 0.5])
    """
    check_ratings("test", test)
    check_integer("k", k, 1)
    owners, entries = _by_owner(lists, users)
    relevant = RelevantPairs(test, threshold, True, test.item_ids)
    tested = test.user_ids[relevant.users]
    picks = find_rows(owners, tested)
    if (picks < 0).all():
        raise DataError(
            f"no user of the test has a list: the test has {Ids(tested)!r} and the lists are for "
            f"{owners!r}; give the lists under the test's raw ids"
        )
    if missing := np.count_nonzero(picks < 0):
        warn(
            f"{missing:,} of the test's {len(tested):,} users have no list and score 0, first "
            f"{tested[picks.argmin()]!r}; to leave them out, pass test.select(users=...)"
        )
    own = [_head(entries[pick], k) if pick >= 0 else [] for pick in picks.tolist()]
    pattern = id_lists.of_lists("lists", own, test.item_ids)
    if len(pattern.rows) and pattern.rows.max() < 0:
        warn(f"no listed item is among the test's {test.item_ids!r}; check that they are raw ids")
    rows = torch.from_numpy(_padded(pattern))

    def best(user_rows: np.ndarray) -> Best:
        listed = rows[relevant.users.numpy().searchsorted(user_rows)]
        return torch.where(listed >= 0, 0.0, -torch.inf), listed

    by_user, _ = relevant.measure(best, k)
    result = ListMetrics(averaged(by_user) | relevant.sizes(), users_without_list=int(missing))
    columns = {"relevant": relevant.counts, **by_user}
    result.per_user = {"user": tested} | {name: each.numpy() for name, each in columns.items()}
    return result


def _by_owner(lists: Any, users: Any) -> tuple[Ids, list[Any]]:
    if isinstance(lists, TopItems):
        users, entries = lists.users if users is None else id_lists.flat(users), lists.items
    elif isinstance(lists, Mapping) and users is None:
        users, entries = list(lists), list(lists.values())
    else:
        raise InputError(
            f"lists is a {type(lists).__name__}; give a dict from users to their items, without "
            "users=, or a TopItems"
        )
    if users is None:
        raise InputError("these lists do not say whose they are; give their user ids as users=")
    if len(users) != len(entries):
        raise ShapeError(
            f"there are {len(users):,} users for {len(entries):,} lists; give one for each"
        )
    try:
        return Ids(users), entries
    except InputError as error:
        raise InputError(f"each list must be for one user, and each user once: {error}") from None


def _head(items: Any, k: int) -> list[Any]:
    if not id_lists.is_collection(items) or isinstance(items, Set | Mapping):
        raise InputError(
            f"a user's items are a {type(items).__name__}; give a list of ids, best first"
        )
    return as_list(items)[:k]


def _padded(pattern: Pattern) -> np.ndarray:
    """[lists, places], with -1 for an empty place and for an item that was listed before."""
    lengths = np.diff(pattern.offsets)
    owners = np.arange(len(lengths)).repeat(lengths)
    _, first = np.unique((owners << 32) + pattern.rows, return_index=True)
    rows = np.full((len(lengths), max(lengths.max(), 1)), -1)
    rows[owners[first], first - pattern.offsets[owners[first]]] = pattern.rows[first]
    return rows
