"""QR by each of the classical methods, and LQ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice
from torchls._core.tensor_checks import (
    check_matrices,
    check_matrix,
    rank_tolerance,
    refuse,
)
from torchls._core.tensors import diagonal, identity, with_positive_diagonal
from torchls.errors import InputError, RankError
from torchls.linalg._orthogonal.batched_qr import reduced_qr
from torchls.linalg._orthogonal.givens import givens_qr

_ANY_RANK = ("householder", "givens")
_FULL_RANK = ("mgs", "cgs", "cholesky")
_REMEDY = 'use method="householder", or pivoted_qr'


class QR(NamedTuple):
    """`A = Q @ R`: Q (*, n, k) has orthonormal columns and R (*, k, p) is upper triangular."""

    Q: Tensor
    R: Tensor


class LQ(NamedTuple):
    """`A = L @ Q`: L (*, n, k) is lower triangular and Q (*, k, p) has orthonormal rows."""

    L: Tensor
    Q: Tensor


@full_precision
def qr(
    A: Tensor,
    *,
    method: str = "householder",
    mode: str = "reduced",
    reorthogonalize: bool = False,
    check: bool = True,
) -> QR:
    """QR with no negative entry on the diagonal of R, so that all methods agree.

    Args:
        A: (*, n, p). Gradients need full rank; those of `pivoted_qr` do not.
        method: "householder" and "givens" take any shape and rank. "mgs" and "cgs" (modified and
            classical Gram-Schmidt) and "cholesky" refuse dependent columns, and Q loses
            orthogonality like eps cond, eps cond^2 and eps cond^2.
        mode: "reduced" (k = min(n, p)) or, for the first two methods, "complete" (k = n).
        reorthogonalize: a second pass, which repairs that loss in the last three methods.
        check: refuse NaN, infinity and dependent columns.
    """
    check_matrices(check, A=A)
    check_choice("method", method, _ANY_RANK + _FULL_RANK)
    check_choice("mode", mode, ("reduced", "complete"))
    n, p = A.shape[-2:]
    if method == "givens":
        return QR(*with_positive_diagonal(*givens_qr(A, n if mode == "complete" else min(n, p))))
    if method == "householder" or A.numel() == 0:
        factors = reduced_qr(A) if mode == "reduced" else torch.linalg.qr(A, mode=mode)
        return QR(*with_positive_diagonal(*factors))
    if mode == "complete":
        raise InputError(f'method "{method}" has no complete mode; use method="householder"')
    if n < p:
        raise RankError(f"the {p} columns of a matrix with {n} rows are dependent; {_REMEDY}")
    return _full_rank_qr(A, method, 2 if reorthogonalize else 1, check)


def lq(A: Tensor, *, method: str = "householder", mode: str = "reduced", check: bool = True) -> LQ:
    """LQ of A (*, n, p): the transposed `qr` of `A.mT`, whose arguments it takes."""
    check_matrix("A", A)
    Q, R = qr(A.mT, method=method, mode=mode, check=check)
    return LQ(R.mT, Q.mT)


def _full_rank_qr(A: Tensor, method: str, passes: int, check: bool) -> QR:
    # These methods square the entries, which must neither overflow nor vanish.
    scale = A.detach().abs().amax(-2, keepdim=True).clamp_min(torch.finfo(A.dtype).tiny)
    scaled = A / scale
    if method == "cholesky":
        Q, R = _cholesky_qr(scaled, passes, check)
    else:
        Q, R = _gram_schmidt(scaled, passes, modified=method == "mgs")
        if check:
            floor = rank_tolerance(A) * torch.linalg.vector_norm(scaled, dim=-2)
            refuse(~(diagonal(R) > floor).all(-1), RankError, "A has dependent columns", _REMEDY)
    return QR(Q, R * scale)


def _gram_schmidt(A: Tensor, passes: int, *, modified: bool) -> tuple[Tensor, Tensor]:
    Q = A[..., :0]
    R = A.new_zeros(*A.shape[:-2], 0, A.shape[-1])
    rest = A
    for k in range(A.shape[-1]):
        column = rest[..., :1]
        place = identity(A.shape[-1], A)[k]
        for _ in range(passes - 1):
            overlap = Q.mT @ column
            column = column - Q @ overlap
            R = R + overlap * place
        length = torch.linalg.vector_norm(column, dim=-2, keepdim=True)
        unit = column / length
        # The one difference between the methods: which columns the new direction is measured on.
        row = unit.mT @ (rest[..., 1:] if modified else A[..., k + 1 :])
        rest = rest[..., 1:] - unit * row
        Q = torch.cat([Q, unit], -1)
        R = torch.cat([R, torch.nn.functional.pad(torch.cat([length, row], -1), (k, 0))], -2)
    return Q, R


def _cholesky_qr(A: Tensor, passes: int, check: bool) -> tuple[Tensor, Tensor]:
    R, info = torch.linalg.cholesky_ex(A.mT @ A, upper=True)
    if check:
        # The small pivots of a singular Gram matrix are rounding noise, but often positive.
        inverse = torch.linalg.solve_triangular(R, identity(R.shape[-1], R), upper=True)
        lengths = torch.linalg.vector_norm(R, dim=-2).unsqueeze(-1)
        loss = torch.finfo(A.dtype).eps * (lengths * inverse).square().sum((-2, -1))
        cause = "A is too ill-conditioned for Cholesky QR"
        refuse((info != 0) | ~(loss < 0.01), RankError, cause, _REMEDY)
    Q = torch.linalg.solve_triangular(R, A, upper=True, left=False)
    if passes == 1:
        return Q, R
    Q, correction = _cholesky_qr(Q, passes - 1, check=False)
    return Q, correction @ R
