"""One basket's items and values as a solved row."""

import dataclasses
import math
from array import array
from typing import Any

import numpy as np

from torchls._core.autodiff import full_precision
from torchls._core.lazy import lazy
from torchls.completion.models.parts.discounts import Discounts
from torchls.completion.models.parts.neighbors import Neighbors
from torchls.completion.models.solving.implicit import LARGEST_DENSE_RANK
from torchls.kernels.rows import ready_solver

Basket = tuple[array, array, array]  # the offsets, columns and values of one sparse row

_MOST_ITEMS = 2**18  # beyond it, the search dwarfs what a dict of them and a copy would save
_LARGEST_NORM = 1e18  # its square is finite in float32


class BasketSolver:
    def __init__(self, model: Any, search: Any) -> None:
        self._ids, self._rated = model.item_ids, model._seen.rated("item")
        self._objective, self._search = model._objective, search
        self._discounts = model._parts.get(Discounts.name)
        self._solves = model._parts.keys() <= {Discounts.name, Neighbors.name} and (
            not self._objective.implicit or model.rank <= LARGEST_DENSE_RANK
        )
        self._ready: tuple[Any, Any] = None, None

    def parsed(self, items: list[Any], values: list[Any] | None) -> Basket | None:
        """None unless the items are distinct, and each is either rated or plainly unknown."""
        kind, row_of = self._rows
        if not items or type(items[0]) is not kind:
            return None
        if values is None:
            values = [1.0] * len(items) if self._objective.implicit else []
        try:
            if len(values) != len(items) or not math.hypot(*values) < _LARGEST_NORM:
                return None
            rows = list(map(row_of.get, items))
            if None in (distinct := set(rows)):
                if set(map(type, items)) != {kind}:
                    return None
                values = [v for v, row in zip(values, rows, strict=True) if row is not None]
                rows = [row for row in rows if row is not None]
            if not rows or len(distinct) - (None in distinct) < len(rows) or -1 in distinct:
                return None
            return array("q", [0, len(rows)]), array("i", rows), array("f", values)
        except (TypeError, OverflowError):
            return None

    def solved(self, model: Any, basket: Basket, scaling: tuple[float, float]) -> Any:
        """The factor and the bias, as `Views` takes them."""
        if not self._solves:
            return None
        stamp, (old_stamp, solve) = (self._search.fingerprint(), scaling), self._ready
        if stamp != old_stamp:
            self._ready = _, solve = stamp, self._arranged(model)
        offsets, columns, values = basket
        weight = None if self._discounts is None else len(values) ** -self._discounts.activity
        return solve and solve(offsets, columns, self._objective.few_targets(values), weight)

    @full_precision
    def _arranged(self, model: Any) -> Any:
        weights = None if self._discounts is None else self._discounts.item_weights
        return ready_solver(dataclasses.replace(model._row_problem("user"), column_weights=weights))

    @lazy
    def _rows(self) -> tuple[type | None, dict[Any, int]]:
        """The ids' type, and their rows. An item without ratings has -1."""
        if len(self._ids) > _MOST_ITEMS:
            return None, {}
        rows = np.where(self._rated[:-1], np.arange(len(self._ids)), -1)
        return type(self._ids[0]), dict(zip(self._ids, rows.tolist(), strict=True))
