"""Rotates both tables of factors so that the fixed one's Gram matrix is diagonal.

No score changes, and a CG step no longer costs rank^2 a row. That work becomes a few large matrix
products, which run at the processor's full speed.
"""

import math

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side, other
from torchls.completion.models.factorization import MatrixFactorization, table_of
from torchls.completion.training.resources import Resources
from torchls.errors import DivergenceError
from torchls.kernels.dense import eigh, products_of

_SHARED_RANK = 256  # from here on, rotating a row takes longer than sending it to a process


class Rotation:
    """`total` is the product of all rotations so far. A row of at most `exact_length` entries is
    solved exactly, from no starting point, so it is not rotated beforehand."""

    def __init__(self, model: MatrixFactorization, resources: Resources) -> None:
        self._tables = {side: table_of(model, side).factors for side in SIDES}
        self._products, self._processes = products_of(resources.backend), resources.processes
        self.total = torch.eye(model.rank, dtype=resources.dtype, device=resources.device)
        self.last = self.total
        # Beyond this length, the exact solve costs more than rotating the row and CG do.
        is_worth_it = resources.device.type == "cpu" and resources.backend != "triton"
        self.exact_length = 3 * math.isqrt(model.rank) // 2 if is_worth_it else 0
        self._started: dict[Side, Tensor | None] = {
            side: (model.interactions.all_counts(side) > self.exact_length).nonzero().flatten()
            if self.exact_length
            else None
            for side in SIDES
        }

    def prepare(self, side: Side) -> Tensor:
        """Rotate for solving this side, and return the diagonal of the other side's Gram matrix."""
        gram = self._products.gram(self._tables[other(side)])
        if gram.is_cpu and not gram.diagonal().isfinite().all():
            raise DivergenceError(
                "the factors overflowed; lower alpha, raise the penalty, or use dtype=torch.float64"
            )
        diagonal, basis = eigh(gram)
        for found in (diagonal, basis):  # another processor may find other signs
            self._processes.share(found, 0)
        self.last = basis = basis.contiguous()
        self._rotate(self._tables[other(side)], basis)
        self._products.multiply(self._tables[side], basis, self._started[side])
        self._products.multiply(self.total, basis)
        # Smaller eigenvalues are rounding noise, which the preconditioner would magnify.
        return diagonal.maximum(torch.finfo(diagonal.dtype).eps * diagonal.narrow(0, -1, 1))

    def undo(self) -> None:
        for table in self._tables.values():
            self._rotate(table, self.total.T.contiguous())

    def _rotate(self, table: Tensor, basis: Tensor) -> None:
        if len(basis) < _SHARED_RANK:
            return self._products.multiply(table, basis)
        number, count = self._processes.number, self._processes.count
        bounds = [len(table) * process // count for process in range(count + 1)]
        own = table.narrow(0, bounds[number], bounds[number + 1] - bounds[number])
        self._products.multiply(own, basis)
        self._processes.exchange(table, bounds)
