"""The one operation behind ALS, implicit ALS, Gibbs sampling and fold-in."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class RowProblem:
    """A small ridge problem for each sparse row.

    An entry of row r in column j has the factor q = fixed[j], the target
    t = (value - shift) * scale, and the weight

        w = SparseRows.weights[entry] * Unknowns.row_weights[r] * column_weights[j],

    where whatever is None counts as 1. No weight is negative. A row's size n is the sum of its
    `SparseRows.weights`, or else its length. It gets the factor x and the bias b that minimize

        sum w (t - fixed_biases[j] - b - x'q)^2
          + (penalty + penalty_per_entry * n) |x - center|^2 + bias_penalty * (b - bias center)^2.

    With `shared_gram` = fixed' fixed the feedback is implicit. Then there are no biases, and the
    sum runs over all columns: (1 + |w t|) ([w t > 0] - x'q)^2, with t = 0 where there is no entry.

    `cg_steps` of conjugate gradients start from the factor that the row has; 0 solves exactly.
    Without centers, a row that has no entries gets zeros either way.

    Where the columns of `fixed` are orthogonal, CG can be given the Gram matrix's diagonal alone.
    A step then costs O(n rank) and is preconditioned by 1 / (diagonal + the row's penalty), which
    must be positive. Rows of at most `exact_length` entries are then solved exactly, whatever
    factor they have; the Triton backend is never asked to.

    `nonnegative` finds the exact minimum with x >= 0 and b free. It excludes CG and noise.
    """

    fixed: Tensor  # [columns, rank]
    fixed_biases: Tensor | None = None  # [columns]
    column_weights: Tensor | None = None  # [columns]
    shared_gram: Tensor | None = None  # [rank, rank], or its diagonal [rank]
    shift: float = 0.0
    scale: float = 1.0
    penalty: float = 0.0
    penalty_per_entry: float = 0.0
    bias_penalty: float = 0.0
    cg_steps: int = 0
    exact_length: int = 0
    nonnegative: bool = False

    @property
    def penalized(self) -> bool:
        return self.penalty > 0 or self.penalty_per_entry > 0

    @property
    def diagonal(self) -> bool:
        return self.shared_gram is not None and self.shared_gram.dim() == 1

    @property
    def pivot_floor(self) -> float:
        """A Cholesky pivot below this share of its diagonal entry leaves the row unsolved.

        With no penalty to bound the pivots, rounding can make a zero one look quite large.
        """
        epsilon = torch.finfo(self.fixed.dtype).eps
        return 64 * epsilon if self.penalized else 4 * epsilon**0.5

    def exact_in_float64(self) -> "RowProblem":
        fixed = self.fixed.double()
        return dataclasses.replace(
            self,
            fixed=fixed,
            fixed_biases=None if self.fixed_biases is None else self.fixed_biases.double(),
            shared_gram=None if self.shared_gram is None else fixed.T @ fixed,
            cg_steps=0,
        )


class Unknowns(NamedTuple):
    """The factors and biases that a solve overwrites, and what else belongs to each row.

    The penalties measure the distance from `centers`: the bias's first, even without a bias.
    `noise`, which needs centers, turns an exact solve into a Gaussian draw of (b, x): the solution
    moves by L'\\noise, where LL' is the matrix of the normal equations.
    """

    factors: Tensor  # [rows, rank]
    biases: Tensor | None = None  # [rows]
    centers: Tensor | None = None  # [rows, 1 + rank]
    noise: Tensor | None = None  # [rows, 1 + rank]
    row_weights: Tensor | None = None  # [rows]

    def narrow(self, start: int, stop: int) -> "Unknowns":
        cut = (None if part is None else part.narrow(0, start, stop - start) for part in self[1:])
        return Unknowns(self.factors.narrow(0, start, stop - start), *cut)


class Outcome(NamedTuple):
    errors: Tensor  # [rows]: the weighted sum of squares at the solution, without the penalties
    unsolved: Tensor  # bool [rows]: too near singular for Cholesky's method, and left as it was
