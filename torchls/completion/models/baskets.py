"""The forms in which `recommend_for` takes visitors' items and values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchls.completion.models.events import Events
from torchls.completion.ranking import id_lists
from torchls.completion.ranking.id_lists import Pattern, is_collection
from torchls.data import Ids
from torchls.data.internal import as_values
from torchls.errors import DataError, InputError, ShapeError


def as_events(baskets: Any, values: Any, item_ids: Ids, needs_values: bool) -> tuple[Events, int]:
    """The events, with a basket's position as the user and -1 for unknown items.

    The number of baskets comes with them.
    """
    if id_lists.is_sparse(baskets):
        if values is not None:
            raise InputError("a sparse matrix of baskets has its own values; leave out `values`")
        offsets, items, numbers = id_lists.of_sparse("baskets", baskets, item_ids)
    else:
        lists = _listed("baskets", baskets)
        offsets, items, numbers = _of_lists(lists, values, item_ids, needs_values)
    if numbers is None:
        refuse_missing_values(needs_values and len(items) > 0)
        numbers = np.ones(len(items), np.float32)
    users = np.arange(len(offsets) - 1, dtype=np.int32).repeat(np.diff(offsets))
    columns = {"user_rows": users, "item_rows": items.astype(np.int32), "values": numbers}
    return Events(columns), len(offsets) - 1


def refuse_missing_values(are_missing: bool) -> None:
    if are_missing:
        raise DataError("these ratings have no values, which this model needs; give the values")


def single(baskets: Any, values: Any) -> tuple[list[Any], list[Any] | None] | None:
    """The items and values of a request for one basket, if they come in a usual form."""
    if type(baskets) is not list or len(baskets) != 1:
        return None
    if type(baskets[0]) is dict and values is None:
        return list(baskets[0]), list(baskets[0].values())
    if (items := _as_list(baskets[0])) is None or values is None:
        return None if items is None else (items, None)
    numbers = _as_list(values[0]) if type(values) is list and len(values) == 1 else None
    return None if numbers is None else (items, numbers)


def _as_list(entries: Any) -> list[Any] | None:
    if type(entries) is list:
        return entries
    return entries.tolist() if type(entries) is np.ndarray and entries.ndim == 1 else None


def _of_lists(baskets: list[Any], values: Any, item_ids: Ids, needs_values: bool) -> Pattern:
    if any(isinstance(basket, Mapping) for basket in baskets):
        if values is not None:
            raise InputError("baskets that are dicts have their own values; leave out `values`")
        baskets = [each if isinstance(each, Mapping) else list(each) for each in baskets]
        refuse_missing_values(needs_values and any(type(each) is list and each for each in baskets))
        values = [[1] * len(each) if type(each) is list else each.values() for each in baskets]
    elif values is not None and any(isinstance(basket, set | frozenset) for basket in baskets):
        raise InputError("a set has no order for `values` to follow; give a list or a dict")
    pattern = id_lists.of_lists("baskets", baskets, item_ids)
    if values is None:
        return pattern
    offsets, numbers = id_lists.joined(_listed("values", values))
    array = as_values(numbers)
    if array.ndim != 1 or offsets.tolist() != pattern.offsets.tolist():
        raise ShapeError("values must have a list for each basket, with a number for each item")
    return pattern._replace(values=array)


def _listed(name: str, lists: Any) -> list[Any]:
    is_ordered = is_collection(lists) and not isinstance(lists, Mapping | set | frozenset)
    entries = list(lists) if is_ordered else [None]
    if not all(map(is_collection, entries)):
        raise InputError(f"{name} must hold a list for each visitor; for one, give [[...]]")
    return entries
