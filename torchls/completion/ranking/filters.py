"""The arguments `allowed` and `excluded`, in each of their forms."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchls.completion.ranking import id_lists
from torchls.completion.ranking.id_lists import Pattern, is_collection
from torchls.data import Ids, Ratings
from torchls.data.internal import find_rows
from torchls.errors import DataError, InputError, ShapeError
from torchls.kernels.top_k import Limits, Lists

_FORMS = (
    "give one list of ids for all, a list of such lists with one for each, a dict of them, or a "
    "sparse matrix"
)


class QueryIds(NamedTuple):
    """The users, items or baskets that are to get a list each."""

    noun: str
    raw_ids: Any  # the keys of a filter that is a dict
    ids: Ids | None  # all of their kind


def with_filters(limits: Limits, allowed: Any, excluded: Any, asked: QueryIds, ids: Ids) -> Limits:
    """`limits`, narrowed by a call's filters. `ids` are those of what is ranked."""
    for name, given in (("allowed", allowed), ("excluded", excluded)):
        if given is None:
            continue
        parsed = _parsed(name, given, asked, ids)
        if not isinstance(parsed, Lists):
            mask = np.full(len(ids), name == "excluded")
            mask[parsed[parsed >= 0]] = name == "allowed"
            limits = limits._replace(
                offered=mask if limits.offered is None else mask & limits.offered
            )
        elif name == "allowed":
            limits = limits._replace(allowed=parsed)
        else:
            limits = limits._replace(hidden=(*limits.hidden, parsed))
    return limits


def _parsed(name: str, given: Any, asked: QueryIds, ids: Ids) -> Lists | np.ndarray:
    """A list for each query, or the rows of one list for all."""
    if isinstance(given, Ids) or not (
        is_collection(given) or isinstance(given, Ratings) or id_lists.is_sparse(given)
    ):
        return _flat(name, given, ids)
    if isinstance(given, Mapping):
        return _from_dict(name, given, asked, ids)
    if isinstance(given, Ratings):
        rows = find_rows(given.user_ids, asked.raw_ids)
        return _lists(id_lists.of_ratings(given, ids), rows)
    if id_lists.is_sparse(given):
        pattern = id_lists.of_sparse(name, given, ids)
        rows = _matrix_rows(name, given.shape[0], asked)
        return _lists(pattern.keeping(np.asarray(pattern.values) != 0), rows)
    if hasattr(given, "columns"):
        raise InputError(f"{name} is a table; make Ratings of it, or {_FORMS}")
    if getattr(given, "ndim", 0) == 1 and str(given.dtype) != "object":
        return _flat(name, given, ids)
    entries = list(given)
    if set(map(type, entries)) <= {int, str} or not any(map(is_collection, entries)):
        return _flat(name, entries, ids)
    if isinstance(given, set | frozenset) or hasattr(given, "to_dict"):
        raise InputError(f"{name} does not say whose each list is; {_FORMS}")
    return _from_lists(name, entries, asked, ids)


def _flat(name: str, given: Any, ids: Ids) -> np.ndarray:
    try:
        return find_rows(ids, given).reshape(-1)
    except DataError as error:
        raise DataError(f"{name} must hold ids, but {error}") from None


def _from_lists(name: str, entries: list[Any], asked: QueryIds, ids: Ids) -> Lists:
    if not all(entry is None or is_collection(entry) for entry in entries):
        raise InputError(f"{name} mixes ids with lists; {_FORMS}")
    if len(entries) != len(asked.raw_ids):
        raise ShapeError(
            f"{name} has {len(entries):,} lists for {len(asked.raw_ids):,} {asked.noun}s; " + _FORMS
        )
    return _picked(name, entries, np.arange(len(entries)), ids)


def _from_dict(name: str, given: Mapping[Any, Any], asked: QueryIds, ids: Ids) -> Lists:
    try:
        owners = Ids(list(given))
    except InputError as error:
        raise InputError(f"the keys of {name} must each name one {asked.noun}: {error}") from None
    if asked.ids is None and (Ids(asked.raw_ids).rows(owners) < 0).any():
        raise InputError(f"the keys of {name} must be the {asked.noun}s' positions, from 0")
    entries = [each if each is None or is_collection(each) else [each] for each in given.values()]
    return _picked(name, entries, find_rows(owners, asked.raw_ids), ids)


def _picked(name: str, entries: list[Any], picks: np.ndarray, ids: Ids) -> Lists:
    """Query n has `entries[picks[n]]`. None, or a pick of -1, is no filter."""
    wanted = [pick for pick in np.unique(picks).tolist() if pick >= 0 and entries[pick] is not None]
    rows = np.full(len(entries) + 1, -1)
    rows[wanted] = np.arange(len(wanted))
    return _lists(id_lists.of_lists(name, [entries[pick] for pick in wanted], ids), rows[picks])


def _matrix_rows(name: str, height: int, asked: QueryIds) -> np.ndarray:
    """A matrix has a row for each query, or for each id of their kind."""
    in_order = np.arange(len(asked.raw_ids))
    if asked.ids is not None and height == len(asked.ids):
        by_id = find_rows(asked.ids, asked.raw_ids)
        if height == len(in_order) and not np.array_equal(by_id, in_order):
            raise InputError(
                f"the rows of {name} could be in the order asked or in the model's; ask for the "
                f"{asked.noun}s in the model's order, or give a dict"
            )
        return by_id
    if height != len(in_order):
        raise ShapeError(
            f"the sparse matrix {name} has {height:,} rows for {len(in_order):,} {asked.noun}s; "
            "give a row for each"
        )
    return in_order


def _lists(pattern: Pattern, rows: np.ndarray) -> Lists:
    known = pattern.keeping(pattern.rows >= 0)
    return Lists(known.offsets, known.rows.astype(np.int32), rows)
