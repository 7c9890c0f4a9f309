"""Rows to be solved, with all that a solver may want to know of the model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base.cache import Cache
from torchls.completion.models.base.seen import Seen
from torchls.completion.models.objective import Objective
from torchls.kernels import choose
from torchls.kernels.rows import RowProblem, Unknowns, solve_rows


class RowTask(NamedTuple):
    """Without `numbers` the rows are visitors: many threads solve those, and may change nothing.

    Its cost should follow the entries, not the size of `fixed`, as it is paid by each request.
    """

    side: Side
    numbers: Tensor | None
    rows: SparseRows  # raw values; no row is empty
    fixed: Unknowns  # the other side's whole table
    objective: Objective
    mean: float
    scale: float
    seen: Seen  # as before the fold-in
    cache: Cache
    emphasis: Tensor | None = None  # [entries]: multiplies the extra confidence of a click
    centers: Tensor | None = None  # [rows, 1 + rank], from the rows' features
    fixed_has_guesses: bool = False  # in its rows without ratings, from their features

    def compact(self) -> "RowTask":
        """The same task, in which `fixed` has just one row for each entry, if that is fewer."""
        columns, (factors, biases, *_) = self.rows.columns, self.fixed
        if len(columns) >= len(factors):
            return self
        index = columns.to(factors.device)
        fixed = factors.index_select(0, index), None if biases is None else biases[index]
        own = torch.arange(len(columns), dtype=torch.int32, device="cpu")
        return self._replace(rows=self.rows._replace(columns=own), fixed=Unknowns(*fixed))

    def solved(self, problem: RowProblem) -> Unknowns:
        """From zeros."""
        like, count = problem.fixed, len(self.rows.offsets) - 1
        biases = None if problem.fixed_biases is None else like.new_zeros(count)
        unknowns = Unknowns(like.new_zeros(count, like.shape[1]), biases, self.centers)
        self.solve(problem, unknowns)
        return unknowns

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Tensor:
        return solve_rows(choose("auto", problem.fixed.device)[0], self.rows, problem, unknowns)
