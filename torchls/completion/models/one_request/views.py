"""Views of a model's tables, through which every change to their values shows."""

from array import array
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torchls._core.forks import lazy
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.one_request.basket import BasketSolver
from torchls.completion.models.parts import Part
from torchls.completion.ranking import TopItems
from torchls.errors import NonFiniteError
from torchls.kernels.native.views import view
from torchls.kernels.top_k import Scores, ready_search

Wish = tuple[int, bool, list[Any] | None]  # k, include_seen, and ids to exclude

_PARAMETERS = {"user_factors", "item_factors", "user_biases", "item_biases"}
_FIRST_ROW = array("q", [0])


class Views:
    """`model` is a factorization. Each call is handed it, so that this does not keep it alive."""

    def __init__(self, model: Any) -> None:
        self._seen, self._parts, self._objective = model._seen, model._parts, model._objective
        self._layout = _layout(model)
        self._search: Any = None
        tables = [each for each in (*model._parameters.values(), model.mean) if each is not None]
        if self._layout and all(t.is_contiguous() and t.dtype == model.scale.dtype for t in tables):
            keys, biases, *_ = model._table("item")
            self._scores = Scores((1, len(keys)), keys=keys, key_biases=biases)
            self._search = ready_search(self._scores, self._seen.rated("item")[:-1])
        if self._search is None:
            return
        self._dtype, self._item_ids = model.scale.dtype, model.item_ids
        self._users, self._user_biases = view(model.user_factors), view(model.user_biases)
        self._mean, self._scale = view(model.mean), view(model.scale)
        self._offsets, self._columns = view(self._seen.offsets), view(self._seen.columns)
        self._linking = [p for p in self._parts.values() if type(p).scored is not Part.scored]
        self._solver = BasketSolver(model)

    def are_of(self, model: Any) -> bool:
        """The views keep the old tables alive, so no new one can have the same address."""
        return (
            model._seen is self._seen
            and model._parts is self._parts
            and model._objective is self._objective
            and _layout(model) == self._layout
        )

    def for_user(self, model: Any, row: int, wish: Wish) -> TopItems | None:
        if self._search is None or row < 0 or self._offsets[row] == self._offsets[row + 1]:
            return None
        own, biases = slice(row, row + 1), self._user_biases
        return self._top(
            (self._users[own], None if biases is None else biases[own]),
            lambda: model._histories(torch.from_numpy(np.array([row]))),
            (self._offsets, self._columns, array("q", [row])),
            wish,
        )

    def for_basket(
        self, model: Any, items: list[Any], values: list[Any] | None, wish: Wish
    ) -> TopItems | None:
        basket = None if self._search is None else self._solver.parsed(items, values)
        if basket is None:
            return None
        offsets, columns, _ = basket

        def rows() -> SparseRows:
            return SparseRows(*(torch.from_numpy(np.asarray(each)) for each in basket))

        solver, seen = self._solver, (offsets, columns, _FIRST_ROW)
        scaling, query = (self._mean[()], self._scale[()]), None
        if solver.applies:
            # The search reads the item table anyway, and tells whether the solver was up to date.
            (stamp, solve), of_keys = solver.ready, array("q", [0])
            with suppress(NonFiniteError):
                if query := solver.solved(solve, basket):
                    top = self._top(query, rows, seen, wish, of_keys)
                    if stamp == (self._search.fingerprint(of_keys), scaling):
                        return top
            solver.refresh(model, (self._search.fingerprint(), scaling))
            query = solver.solved(solver.ready[1], basket)
        query = query or tuple(map(view, model._solved("user", None, rows())[:2]))
        return self._top(query, rows, seen, wish)

    def _top(
        self,
        query: Any,
        history: Callable[[], SparseRows],
        seen: Any,
        wish: Wish,
        of_keys: Any = None,
    ) -> TopItems:
        k, include_seen, excluded = wish
        hidden = [None if include_seen else seen, None]
        if excluded:
            rows = self._item_ids._find(excluded).astype(np.int32)  # the search passes over -1
            hidden[1] = array("q", [0, len(rows)]), rows, _FIRST_ROW
        linked = None
        for part in self._linking:
            linked = part.scored(linked or self._scores, history)
        scaling = self._mean[()], self._scale[()]
        scores, rows = self._search(*query, linked, scaling, hidden, k, of_keys)
        if not rows:
            return TopItems([[]], [torch.zeros(0, dtype=self._dtype, device="cpu")])
        found = torch.frombuffer(scores, dtype=self._dtype, count=len(rows))
        return TopItems([list(map(self._ids.__getitem__, rows))], [found])

    @lazy
    def _ids(self) -> Any:
        ids = self._item_ids._array
        return ids if ids.dtype == object else memoryview(ids)


def _layout(model: Any) -> tuple[Any, ...] | None:
    """Where the tables are. None if they are on a device, or computed by a parametrization."""
    parameters, buffers = model._parameters, model._buffers
    if parameters.keys() != _PARAMETERS or not (items := parameters["item_factors"]).is_cpu:
        return None
    tables = (*parameters.values(), buffers["mean"], buffers["scale"])
    return items.shape, [None if table is None else table.data_ptr() for table in tables]
