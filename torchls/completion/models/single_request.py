"""A factorization's list for one user or one basket, by a direct call to the native kernels.

One search takes tens of microseconds, and leaves the caches so cold that each call into torch or
NumPy takes several. So this works on lists and memoryviews. For anything unusual it gives None.
"""

import itertools
import math
from array import array
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchls._core.autodiff import full_precision
from torchls._core.forks import lazy
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.row_solvers import (
    LARGEST_DENSE_RANK,
    BayesianSolver,
    ImplicitSolver,
    RowSolver,
)
from torchls.completion.models.scorer import ItemLinks
from torchls.completion.ranking import TopItems
from torchls.data import Ids
from torchls.data.internal import find_rows, raw_ids
from torchls.errors import NonFiniteError
from torchls.kernels.native.views import view
from torchls.kernels.rows import ready_solver
from torchls.kernels.top_k import SparseTerm

_FIRST_ROW = array("q", [0])
_MOST_ITEMS = 2**18  # for a dict of them all, and a copy of their table
_LARGEST_NORM = 1e18  # its square is finite in float32


class Request(NamedTuple):
    k: int
    include_seen: bool
    excluded: list[Any] | None
    users: list[Any] | None = None  # for the result


class SingleRequest:
    """Prepared once for a state of the model. It holds views, so it sees changes made in place."""

    def __init__(
        self, search: Any, solver: RowSolver, links: Sequence[ItemLinks], item_ids: Ids
    ) -> None:
        self._search, self._solver, self._links, self._item_ids = search, solver, links, item_ids
        factors, biases, *_ = solver.tables["user"]
        self._users, self._user_biases, self._dtype = view(factors), view(biases), factors.dtype
        self._mean, self._scale = view(solver.mean), view(solver.scale)
        ids = raw_ids(item_ids)
        self._ids, self._id_type = ids if ids.dtype == object else ids.data, type(item_ids[0])

        is_cheap, rank = len(ids) <= _MOST_ITEMS, factors.shape[1]
        if solver.objective.implicit:  # rows of whole vectors are read in place
            is_cheap = rank <= LARGEST_DENSE_RANK and (is_cheap or rank % 16 == 0)
        has_priors = solver.features or isinstance(solver, BayesianSolver)
        self._solves_directly = is_cheap and not has_priors
        self._row_solver: tuple[Any, Any] = None, None  # the item tables' state, and a solver

    def for_user(self, user: int, request: Request) -> TopItems | None:
        history = self._solver.history
        if user < 0 or (found := history.ratings.find(user)) is None:
            return None
        segment, row = found
        if (offsets := segment.buffers[0])[row] == offsets[row + 1]:
            return None
        seen = [(*segment.buffers, array("q", [row]))]
        if found := history.excluded.find(user):
            seen.append((*found[0].buffers, array("q", [found[1]])))
        return self._top(self._user_terms(user, request), seen, request)

    def for_basket(
        self, items: list[Any], values: list[Any] | None, request: Request
    ) -> TopItems | None:
        if (basket := self._parsed(items, values)) is None:
            return None
        links = self._terms(_as_rows(basket)) if self._links else ()
        seen, query = [(*basket[:2], _FIRST_ROW)], None
        if self._solves_directly:
            # The prepared solver holds a copy of the item table. Checking it takes a pass over the
            # table, which the search makes anyway. So answer first, and again only if it was stale.
            (state, solve), fingerprint = self._row_solver, array("q", [0])
            scaling = self._mean[()], self._scale[()]
            with suppress(NonFiniteError):  # a stale copy may hold NaN
                if query := self._solved(solve, basket):
                    top = self._top(self._search.terms(*query, links), seen, request, fingerprint)
                    if state == (self._search.fingerprint(fingerprint), scaling):
                        return top
            if state != (now := (self._search.fingerprint(), scaling)):
                self._row_solver = now, (solve := self._prepare_solver())
            query = self._solved(solve, basket)
        query = query or tuple(map(view, replace(self._solver).solve("user", _as_rows(basket))[:2]))
        return self._top(self._search.terms(*query, links), seen, request)

    def _user_terms(self, user: int, request: Request) -> dict[str, Any]:
        own, biases = slice(user, user + 1), self._user_biases
        links = self._terms(self._solver.history.rows(np.array([user]))) if self._links else ()
        return self._search.terms(self._users[own], None if biases is None else biases[own], links)

    def _terms(self, interactions: SparseRows) -> list[SparseTerm]:
        return [each.term(interactions) for each in self._links]

    def _top(
        self, terms: dict[str, Any], seen: list[Any], request: Request, fingerprint: Any = None
    ) -> TopItems | None:
        hidden = [] if request.include_seen else seen
        if request.excluded:
            rows = find_rows(self._item_ids, request.excluded).astype(np.int32)  # -1 does no harm
            hidden = [*hidden, (array("q", [0, len(rows)]), rows, _FIRST_ROW)]
        scaling = self._mean[()], self._scale[()]
        scores, rows = self._search(terms, scaling, hidden, request.k, fingerprint)
        if not rows:
            return TopItems([[]], [torch.zeros(0, dtype=self._dtype, device="cpu")], request.users)
        if 0 in scores.tolist()[0]:  # such ties go by the trend
            return None
        found = torch.frombuffer(scores, dtype=self._dtype, count=len(rows))
        return TopItems([list(map(self._ids.__getitem__, rows))], [found], request.users)

    def _parsed(self, items: list[Any], values: list[Any] | None) -> tuple[array, ...] | None:
        """One sparse row, if the items are distinct and each is trained or plainly unknown."""
        if not items or type(items[0]) is not self._id_type:
            return None
        if values is None:
            values = [1.0] * len(items) if self._solver.objective.implicit else []
        try:
            if len(values) != len(items) or not math.hypot(*values) < _LARGEST_NORM:
                return None
            row_of = self._all_rows if len(self._ids) <= _MOST_ITEMS else self._rows_of(items)
            rows = list(map(row_of.get, items))
            if None in (distinct := set(rows)):
                if set(map(type, items)) != {self._id_type}:
                    return None
                values = [v for v, row in zip(values, rows, strict=True) if row is not None]
                rows = [row for row in rows if row is not None]
            if not rows or len(distinct) - (None in distinct) < len(rows) or -1 in distinct:
                return None
            return array("q", [0, len(rows)]), array("i", rows), array("f", values)
        except (TypeError, OverflowError):
            return None

    def _solved(self, solve: Any, basket: tuple[array, ...]) -> Any:
        """The factor and the bias, or None."""
        offsets, columns, targets = basket
        if isinstance(self._solver, ImplicitSolver) and self._solver.objective.log_unit:
            target = {value: self._solver.target(value) for value in set(targets)}
            targets = list(map(target.__getitem__, targets))  # type: ignore[assignment]
        weight = self._solver.row_weight("user", len(columns))
        return solve and solve(offsets, columns, targets, weight)

    @full_precision
    def _prepare_solver(self) -> Any:
        return ready_solver(replace(self._solver).problem("user"))  # a copy reads the scale afresh

    @lazy
    def _all_rows(self) -> dict[Any, int]:
        return self._rows_of(self._item_ids.tolist())

    def _rows_of(self, items: list[Any]) -> dict[Any, int]:
        """Of those that the model has an id for. An item without interactions has -1."""
        rows = find_rows(self._item_ids, items)
        trained = np.where(self._solver.history.trained_items[rows], rows, -1).tolist()
        return dict(itertools.compress(zip(items, trained, strict=True), rows >= 0))


def _as_rows(basket: tuple[array, ...]) -> SparseRows:
    return SparseRows(*(torch.from_numpy(np.asarray(each)) for each in basket))
