"""Visitors' items and values as the rows that a model scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base.hooks import Model
from torchls.completion.ranking import id_lists
from torchls.completion.ranking.id_lists import Pattern, is_collection
from torchls.data import Ratings
from torchls.data.internal import as_counts, as_values
from torchls.errors import DataError, InputError, ShapeError


def parsed(model: Model, baskets: Any, values: Any) -> SparseRows:
    """Without the items that the model does not know."""
    if id_lists.is_sparse(baskets):
        if values is not None:
            raise InputError("a sparse matrix of baskets has its own values; leave out `values`")
        pattern = id_lists.of_sparse("baskets", baskets, model.item_ids)
    else:
        pattern = _of_lists(model, _listed("baskets", baskets), values)
    if pattern.values is None:
        _check_needs_no_values(model, len(pattern.rows))
        pattern = pattern._replace(values=np.ones(len(pattern.rows), np.float32))
    pattern = _known_only(model, pattern)
    return _as_rows(model, _added_up(pattern) if model._goal == "ranking" else pattern)


def lone(baskets: Any, values: Any) -> tuple[list[Any], list[Any] | None] | None:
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


def of_ratings(model: Model, ratings: Ratings) -> SparseRows:
    """A basket for each of the users."""
    pattern = id_lists.of_ratings(usable(model, ratings), model.item_ids)
    return _as_rows(model, _known_only(model, pattern))


def usable(model: Model, ratings: Ratings) -> Ratings:
    """New ratings as the model takes them: repeated clicks add up."""
    if not ratings._has_values:
        _check_needs_no_values(model, len(ratings))
    return as_counts(ratings) if model._goal == "ranking" else ratings


def _check_needs_no_values(model: Model, count: int) -> None:
    if count and model._goal == "rating":
        raise DataError("these ratings have no values, which this model needs; give the values")


def _of_lists(model: Model, baskets: list[Any], values: Any) -> Pattern:
    if any(isinstance(basket, Mapping) for basket in baskets):
        if values is not None:
            raise InputError("baskets that are dicts have their own values; leave out `values`")
        baskets = [each if isinstance(each, Mapping) else list(each) for each in baskets]
        _check_needs_no_values(model, sum(len(each) for each in baskets if type(each) is list))
        values = [[1] * len(each) if type(each) is list else each.values() for each in baskets]
    elif values is not None and any(isinstance(basket, set | frozenset) for basket in baskets):
        raise InputError("a set has no order for `values` to follow; give a list or a dict")
    pattern = id_lists.of_lists("baskets", baskets, model.item_ids)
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


def _known_only(model: Model, pattern: Pattern) -> Pattern:
    return pattern.keeping(model._learned("item", pattern.rows) >= 0)


def _added_up(pattern: Pattern) -> Pattern:
    """With one entry for each item of a basket."""
    offsets, rows, values, _ = pattern
    assert values is not None
    owners = np.arange(len(offsets) - 1).repeat(offsets[1:] - offsets[:-1])
    _, first, places = np.unique(owners << 32 | rows, return_index=True, return_inverse=True)
    if len(first) == len(rows):
        return pattern
    sums = np.bincount(places, values)[places].astype(values.dtype)
    return Pattern(offsets, rows, sums).keeping(first[places] == np.arange(len(rows)))


def _as_rows(model: Model, pattern: Pattern) -> SparseRows:
    offsets, rows, values, weights = pattern
    assert values is not None
    model._check_values(values)
    found = SparseRows(*map(torch.from_numpy, (offsets, rows.astype(np.int32), values)))
    return found if weights is None else found._replace(weights=torch.from_numpy(weights))
