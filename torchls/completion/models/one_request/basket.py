"""One basket's items and values as a solved row."""

import dataclasses
import itertools
import math
from array import array
from typing import Any

import numpy as np

from torchls._core.autodiff import full_precision
from torchls._core.forks import lazy
from torchls.completion.models.parts.discounts import Discounts
from torchls.completion.models.parts.neighbors import Neighbors
from torchls.completion.models.solving.implicit import LARGEST_DENSE_RANK
from torchls.kernels.rows import ready_solver

Basket = tuple[array, array, array]  # the offsets, columns and values of one sparse row

_MOST_ITEMS = 2**18  # for a dict of them all, and a copy of their table
_LARGEST_NORM = 1e18  # its square is finite in float32


class BasketSolver:
    """`ready` is a stamp, and a solver of the problem as it was at that stamp."""

    def __init__(self, model: Any) -> None:
        self._ids, self._rated = model.item_ids, model._seen.rated("item")
        self._objective, self._discounts = model._objective, model._parts.get(Discounts.name)
        self._is_small = len(self._ids) <= _MOST_ITEMS
        is_cheap = self._is_small
        if self._objective.implicit:  # rows of whole vectors are read in place
            is_cheap = model.rank <= LARGEST_DENSE_RANK and (is_cheap or model.rank % 16 == 0)
        self.applies = is_cheap and model._parts.keys() <= {Discounts.name, Neighbors.name}
        self.ready: tuple[Any, Any] = None, None

    def parsed(self, items: list[Any], values: list[Any] | None) -> Basket | None:
        """None unless the items are distinct, and each is either rated or plainly unknown."""
        kind = self._kind
        if not items or type(items[0]) is not kind:
            return None
        if values is None:
            values = [1.0] * len(items) if self._objective.implicit else []
        try:
            if len(values) != len(items) or not math.hypot(*values) < _LARGEST_NORM:
                return None
            row_of = self._all_rows if self._is_small else self._rows_of(items)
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

    def refresh(self, model: Any, stamp: Any) -> None:
        """`stamp` changes with the item tables and the model's scaling."""
        if stamp != self.ready[0]:
            self.ready = stamp, self._arranged(model)

    def solved(self, solve: Any, basket: Basket) -> Any:
        """The factor and the bias, as `Views` takes them, or None."""
        offsets, columns, values = basket
        weight = None if self._discounts is None else len(values) ** -self._discounts.activity
        return solve and solve(offsets, columns, self._objective.few_targets(values), weight)

    @full_precision
    def _arranged(self, model: Any) -> Any:
        weights = None if self._discounts is None else self._discounts.item_weights
        return ready_solver(dataclasses.replace(model._row_problem("user"), column_weights=weights))

    @lazy
    def _kind(self) -> type:
        return type(self._ids[0])

    @lazy
    def _all_rows(self) -> dict[Any, int]:
        return self._rows_of(self._ids.tolist())

    def _rows_of(self, items: list[Any]) -> dict[Any, int]:
        """Those that the model has met. An item without ratings has -1."""
        rows = self._ids._find(items)
        marked = np.where(self._rated[rows], rows, -1).tolist()
        return dict(itertools.compress(zip(items, marked, strict=True), rows >= 0))
