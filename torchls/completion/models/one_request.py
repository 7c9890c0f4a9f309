"""A factorization's answer for one user or one basket, with next to no work in Python.

One request's search takes tens of microseconds, and a tensor operation takes several. So this
keeps NumPy views of the model's tables, through which every change to their values shows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base.seen import Seen
from torchls.completion.models.parts import Part
from torchls.kernels.rows import Unknowns
from torchls.kernels.top_k import Found, Scores, ready_search

_NAMES = ("user_factors", "item_factors", "user_biases", "item_biases", "mean", "scale")
_PARAMETERS = frozenset(_NAMES[:4])
_FIRST_ROW = np.zeros(1, np.int64)


class OneRequest:
    """`is_possible` says whether the native search can read the model's tables in place."""

    def __init__(self, model: nn.Module, seen: Seen, parts: dict[str, Part]) -> None:
        self._seen, self._parts = seen, parts
        held: dict[str, Any] = model._parameters | model._buffers
        tables = [held.get(name) for name in _NAMES]
        self._layout = _layout(model)
        self.is_possible = self._layout is not None and all(
            table is None or (table.is_contiguous() and table.dtype == tables[0].dtype)
            for table in tables
        )
        if not self.is_possible:
            return
        users, items, user_biases, item_biases, mean, scale = tables
        self._scores = Scores((1, len(items)), keys=items, key_biases=item_biases)
        self._search = ready_search(self._scores, seen.rated("item")[:-1])
        self.is_possible = self._search is not None
        if self.is_possible:
            self._users, self._user_biases = _view(users), _view(user_biases)
            self._mean, self._scale = _view(mean), _view(scale)
            self._pattern = tuple(map(memoryview, seen.lists(_FIRST_ROW)[:2]))
            self._linking = [
                part for part in parts.values() if type(part).scored is not Part.scored
            ]

    def is_current(self, model: nn.Module, seen: Seen, parts: dict[str, Part]) -> bool:
        """The views keep the old tables alive, so no new one can have the same address."""
        return seen is self._seen and parts is self._parts and _layout(model) == self._layout

    def for_user(
        self, row: int, k: int, include_seen: bool, histories: Callable[[Tensor], SparseRows]
    ) -> Found:
        rows, own = np.array([row]), slice(row, row + 1)
        return self._search(
            self._users[own],
            None if self._user_biases is None else self._user_biases[own],
            self._linked(lambda: histories(torch.from_numpy(rows))) if self._linking else None,
            (self._mean.item(), self._scale.item()),
            None if include_seen else (*self._pattern, rows),
            k,
        )

    def for_basket(self, basket: SparseRows, solved: Unknowns, k: int, include_seen: bool) -> Found:
        return self._search(
            _view(solved.factors),
            _view(solved.biases),
            self._linked(lambda: basket) if self._linking else None,
            (self._mean.item(), self._scale.item()),
            None if include_seen else (basket.offsets.numpy(), basket.columns.numpy(), _FIRST_ROW),
            k,
        )

    def _linked(self, histories: Callable[[], SparseRows]) -> Scores:
        scores = self._scores
        for part in self._linking:
            scores = part.scored(scores, histories)
        return scores


def _layout(model: nn.Module) -> list[Any] | None:
    """Where the tables are. None if they are on a device, or computed by a parametrization."""
    parameters: dict[str, Any] = model._parameters
    buffers: dict[str, Any] = model._buffers
    if parameters.keys() != _PARAMETERS or not parameters["item_factors"].is_cpu:
        return None
    places = [
        None if table is None else (table.data_ptr(), table.shape, table.stride())
        for table in parameters.values()
    ]
    return [places, buffers["mean"].data_ptr(), buffers["scale"].data_ptr()]


def _view(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.contiguous().numpy(force=True)
