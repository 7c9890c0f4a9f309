"""The relatives of Cholesky's factorization: LDL', and the pivoted form for semidefinite input."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import any_set, full_precision
from torchls._core.tensor_checks import (
    check_matrix,
    check_symmetric,
    checked_cholesky,
    rank_tolerance,
    refuse,
)
from torchls._core.tensors import diagonal, take_columns
from torchls.errors import NotPositiveDefiniteError

# What is left of a semidefinite matrix can pass the rank tolerance by rounding, but not by this.
_ROUNDING_MARGIN = 16


class LDL(NamedTuple):
    """`A = L @ diag(D) @ L.mT`: L (*, p, p) is unit lower triangular and D (*, p) is positive."""

    L: Tensor
    D: Tensor


class PivotedCholesky(NamedTuple):
    """`A[permutation][:, permutation] = L @ L.mT`.

    Attributes:
        L: (*, p, p), lower triangular with a falling diagonal; columns past `rank` are zero.
        permutation: (*, p), int64.
        rank: (*), int64.
    """

    L: Tensor
    permutation: Tensor
    rank: Tensor


@full_precision
def ldl(A: Tensor, *, check: bool = True) -> LDL:
    """LDL' of a symmetric positive definite A (*, p, p); `check` refuses any other.

    For indefinite matrices there is `torch.linalg.ldl_factor`.
    """
    lower = checked_cholesky("A", A, check=check)
    roots = diagonal(lower)
    return LDL(lower / roots.unsqueeze(-2), roots.square())


@full_precision
def pivoted_cholesky(
    A: Tensor, *, rcond: float | None = None, check: bool = True
) -> PivotedCholesky:
    """Cholesky of a positive semidefinite matrix, taking the largest remaining pivot first.

    Args:
        A: (*, p, p), symmetric positive semidefinite.
        rcond: pivots at or below `rcond` times the largest diagonal entry count as zero. Default
            p eps; a larger one gives a low-rank approximation.
        check: refuse a matrix that is not finite, symmetric and semidefinite. Without it no value
            is read, so all p steps run, whatever the rank.
    """
    check_matrix("A", A, square=True)
    tolerance = rank_tolerance(A, rcond)
    if check:
        check_symmetric("A", A)
    p = A.shape[-1]
    remaining = diagonal(A).detach()
    largest = torch.nn.functional.pad(remaining, (0, 1)).amax(-1, keepdim=True)
    steps = torch.full_like(remaining, p, dtype=torch.int64)  # when each row was the pivot
    R = A[..., :0, :]  # L', its columns still in the order of A
    for step in range(p):
        size, pivot = remaining.masked_fill(steps < p, -1).max(-1, keepdim=True)
        live = size > tolerance * largest
        if check and not any_set(live):
            break
        row = (take_columns(A, pivot).mT - take_columns(R, pivot).mT @ R).squeeze(-2)
        live = live & (row.gather(-1, pivot) > 0)
        root = torch.where(live, row.gather(-1, pivot), 1).sqrt()
        row = torch.where(live & (steps == p), row / root, 0)
        R = torch.cat([R, row.unsqueeze(-2)], -2)
        remaining = torch.where(live, remaining - row.detach().square(), 0)
        steps = steps.scatter(-1, pivot, torch.where(live, step, steps.gather(-1, pivot)))
    if check:
        allowed = (tolerance + _ROUNDING_MARGIN * rank_tolerance(A)) * largest
        refuse(
            ~((A - R.mT @ R).abs().flatten(-2) <= allowed).all(-1),
            NotPositiveDefiniteError,
            "A is not positive semidefinite",
            "raise rcond if its negative eigenvalues are only rounding",
        )
    permutation = steps.argsort(dim=-1, stable=True)
    L = torch.nn.functional.pad(take_columns(R, permutation).mT, (0, p - R.shape[-2]))
    return PivotedCholesky(L, permutation, (steps < p).sum(-1))
