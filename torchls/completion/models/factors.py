"""The scorer of a matrix factorization: a dense product, and biases."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls._core.tensors import take_known
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History
from torchls.completion.models.queries import Baskets, Queries
from torchls.completion.models.row_solvers import RowSolver
from torchls.completion.models.scorer import Parts, Scorer
from torchls.kernels.pairs import pair_products
from torchls.kernels.top_k import DenseTerm, Scores


def _unchanged(factors: Tensor) -> Tensor:
    return factors


@dataclass(frozen=True)
class Factors(Scorer):
    """It is no submodule, since its tables are the model's own parameters."""

    solver: RowSolver
    stretch: Callable[[Tensor], Tensor] = _unchanged  # a symmetric map between the two factors

    def scores(self, queries: Queries) -> Scores:
        if isinstance(queries, Baskets):
            factors, biases, *_ = self.solver.solve("user", queries.rows)
        else:
            factors, biases, *_ = self.solver.tables["user"]
            rows = torch.from_numpy(queries.rows).to(factors.device)
            factors = factors.index_select(0, rows)
            biases = None if biases is None else biases.index_select(0, rows)
        keys, key_biases, *_ = self.solver.tables["item"]
        shape, dense = (
            (factors.shape[0], keys.shape[0]),
            (DenseTerm(self.stretch(factors), keys),),
        )
        return Scores(shape, dense, (), key_biases, biases, *self.solver.scaling)

    def pair_scores(self, user_rows: Tensor, item_rows: Tensor, history: History) -> Tensor:
        users, items = self.solver.tables["user"], self.solver.tables["item"]
        unknown = torch.minimum(user_rows, item_rows) < 0
        user_rows, item_rows = (rows.to(users.factors.device) for rows in (user_rows, item_rows))
        clamped = user_rows.clamp(min=0), item_rows.clamp(min=0)
        found = pair_products(users.factors, items.factors, *clamped)
        found.masked_fill_(unknown.to(found.device), 0)
        for biases, rows in [(users.biases, user_rows), (items.biases, item_rows)]:
            if biases is not None:
                found += take_known(biases, rows)
        return found

    def explain(self, user: int, interactions: SparseRows, item: int) -> Parts:
        users, items = self.solver.tables["user"], self.solver.tables["item"]
        key, (mean, scale) = (
            self.stretch(items.factors[item]),
            self.solver.scaling,
        )
        total = users.factors[user] @ key
        if users.biases is not None and items.biases is not None:
            total += users.biases[user] + items.biases[item]
        contributions = self.solver.contributions(user, interactions, key)
        return {"factors": (mean + scale * float(total), scale * contributions)}

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        self.solver.fold_in(side, indices, rows, change)
