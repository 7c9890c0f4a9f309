"""What a method of `lstsq` must provide.

Every problem is brought to one symmetric system, for a tall matrix M of shape (*, m, q):

    r + M x       = b
    M'r - ridge x = c

With c = 0, x is the ridge solution and r its residual. With b = 0 and M = A', r is the solution for
a wide A. The derivatives of a solution solve the same system again. Every tensor here ends in two
matrix dimensions, so a number for each batch member has shape (*, 1, 1). None stands for zeros.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.tensors import concatenate, identity


class Factors(NamedTuple):
    """The pseudo-inverse of [M; sqrt(ridge) I], as `right @ inverse(triangle) @ left.mT`.

    They may be in float64 for an M in float32; see `Settings.widen`.

    Attributes:
        rank: (*, 1, 1), int64; -1 if the method does not find it.
        left: (*, m, q), the rows that belong to M. None if it was never formed.
        triangle: (*, q, q), upper. None for the identity.
        right: (*, q, q). None for the identity, which also promises full rank.
        condition: (*, 1, 1), as `conditioning.mean_condition` gives it.
        error: (*, 1, 1), the relative error to expect of one solve.
        scales: (*, p, 1), for LSQR: divisors of A's columns that keep the solution the shortest.
        lengths: (*, p, 1), for LSQR: divisors that make A's columns about equally long.
    """

    rank: Tensor
    left: Tensor | None = None
    triangle: Tensor | None = None
    right: Tensor | None = None
    condition: Tensor | None = None
    error: Tensor | None = None
    scales: Tensor | None = None
    lengths: Tensor | None = None


class Solved(NamedTuple):
    """r (*, m, k) and x (*, q, k). An iteration also reports on each column, in shape (*, 1, k)."""

    r: Tensor
    x: Tensor
    converged: Tensor | None = None
    steps: Tensor | None = None


@dataclass(frozen=True)
class Settings:
    """The caller's options, as the methods see them.

    Attributes:
        cutoff: the relative size at which a singular value counts as zero.
        equilibrate: compare with `cutoff` after scaling the columns to unit length.
        transposed: M is A', so the caller's columns are M's rows.
        may_read: Python may branch on values, although that makes a GPU wait.
        answer_only: only x is wanted, or r if `transposed`. The other may come back with no rows.
        for_derivative: the last digits are not worth a longer call.
        widen: M is float32, and is factored in float64 where float32 would not do.
    """

    cutoff: float
    equilibrate: bool = True
    transposed: bool = False
    precise: bool = False
    check: bool = True
    may_read: bool = True
    answer_only: bool = False
    for_derivative: bool = False
    tolerance: float | None = None
    max_steps: int | None = None
    widen: bool = False


class Method(NamedTuple):
    """Two functions on plain tensors, neither of which is ever differentiated.

    Attributes:
        factorize: `(matrix, ridge, settings) -> Factors`.
        solve: `(matrix, ridge, factors, b, c, settings) -> Solved`.
        any_rank: rank-deficient matrices are solved, not refused.
        iterative: `solve` takes a tolerance, and reports whether it converged. Its last argument
            may be a `start`: a guess at x, or at r if `transposed`.
    """

    factorize: Callable[..., Factors]
    solve: Callable[..., Solved]
    any_rank: bool
    iterative: bool = False


def with_ridge_rows(matrix: Tensor, ridge: Tensor | None) -> Tensor:
    """[M; sqrt(ridge) I]."""
    if ridge is None:
        return matrix
    return concatenate([matrix, ridge.sqrt() * identity(matrix.shape[-1], matrix)], -2)


def constant_rank(matrix: Tensor, rank: int) -> Tensor:
    """`Factors.rank` for a batch whose members all have the same."""
    return matrix.new_full((*matrix.shape[:-2], 1, 1), rank, dtype=torch.int64)
