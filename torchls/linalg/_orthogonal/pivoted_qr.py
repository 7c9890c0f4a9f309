"""Rank-revealing QR, and the complete orthogonal decompositions built on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision, is_tracked, on_plain_tensor
from torchls._core.tensor_checks import check_matrices, rank_tolerance
from torchls._core.tensors import diagonal, leading, take_columns, with_positive_diagonal
from torchls.linalg._orthogonal.batched_qr import reduced_qr

# From this many columns on, or for a lone matrix, one LAPACK call a member beats a batched loop.
_LAPACK_COLUMNS = 24


class PivotedQR(NamedTuple):
    """`A[:, permutation] = Q @ R`, for A of shape (*, n, p) and k = min(n, p).

    Attributes:
        Q: (*, n, k), orthonormal columns; the first `rank` span those of A.
        R: (*, k, p), upper triangular with a falling diagonal; rows past `rank` are zero.
        permutation: (*, p), int64.
        rank: (*), int64.
    """

    Q: Tensor
    R: Tensor
    permutation: Tensor
    rank: Tensor


class CompleteOrthogonal(NamedTuple):
    """`A = U @ T @ V.mT`, for A of shape (*, n, p) and k = min(n, p).

    Attributes:
        U: (*, n, k), orthonormal columns; the first `rank` span the columns of A.
        T: (*, k, k), triangular, and zero outside its leading `rank` x `rank` block.
        V: (*, p, k), orthonormal columns; the first `rank` span the rows of A.
        rank: (*), int64.
    """

    U: Tensor
    T: Tensor
    V: Tensor
    rank: Tensor


@full_precision
def pivoted_qr(A: Tensor, *, rcond: float | None = None, check: bool = True) -> PivotedQR:
    """QR that brings forward the largest remaining column at each step, and so reveals the rank.

    Pivots can overestimate the rank of rare matrices (Kahan's); an SVD cannot. Gradients hold the
    permutation and the rank fixed.

    Args:
        A: (*, n, p), of any rank.
        rcond: pivots at or below `rcond` times the first count as zero. Default max(n, p) eps.
        check: refuse NaN and infinity.
    """
    check_matrices(check, A=A)
    tolerance = rank_tolerance(A, rcond)
    # Pivoting cannot use matrix products, so a tall A is first shrunk by a plain QR.
    outer, core = reduced_qr(A) if A.shape[-2] > 2 * A.shape[-1] else (None, A)
    permutation = on_plain_tensor(_pivot_order, core)
    Q, R = with_positive_diagonal(*reduced_qr(take_columns(core, permutation)))
    if outer is not None:
        Q = outer @ Q
    pivots = diagonal(R)
    rank = (pivots > tolerance * pivots[..., :1]).cumprod(-1).sum(-1)
    permutation, R = _sort_dependent_columns(permutation, R, rank)
    if is_tracked(A):
        Q, R = _refactor_for_gradients(take_columns(A, permutation), Q, rank)
    return PivotedQR(Q, R * leading(rank, R.shape[-2]).unsqueeze(-1), permutation, rank)


@full_precision
def ulv(A: Tensor, *, rcond: float | None = None, check: bool = True) -> CompleteOrthogonal:
    """Complete orthogonal decomposition of A (*, n, p) with T lower triangular.

    Takes the arguments of `pivoted_qr`. The leading block of T has A's nonzero singular values.
    """
    U, R, permutation, rank = pivoted_qr(A, rcond=rcond, check=check)
    T, V = _compress_rows(R, permutation, rank)
    return CompleteOrthogonal(U, T, V, rank)


@full_precision
def urv(A: Tensor, *, rcond: float | None = None, check: bool = True) -> CompleteOrthogonal:
    """Complete orthogonal decomposition of A (*, n, p) with T upper triangular.

    Takes the arguments of `pivoted_qr`. The leading block of T has A's nonzero singular values.
    """
    U, R, permutation, rank = pivoted_qr(A, rcond=rcond, check=check)
    # Reversing the rows and columns of a lower triangle makes it an upper one.
    size = R.shape[-2]
    places = torch.arange(size, device=A.device)
    reverse = torch.where(leading(rank, size), rank.unsqueeze(-1) - 1 - places, places)
    T, V = _compress_rows(take_columns(R.mT, reverse).mT, permutation, rank)
    T = take_columns(take_columns(T, reverse).mT, reverse).mT
    return CompleteOrthogonal(U, T, take_columns(V, reverse), rank)


def _compress_rows(R: Tensor, permutation: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
    """Lower triangular T and orthonormal V with TV' = R with its columns back in place."""
    rows = take_columns(R, permutation.argsort(-1)).mT
    V, upper = with_positive_diagonal(*reduced_qr(rows))
    if is_tracked(R):
        V, upper = _refactor_for_gradients(rows, V, rank)
    return upper.mT, V


def _sort_dependent_columns(permutation: Tensor, R: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
    """Pivoting orders the columns past the rank by rounding noise; restore their order in A."""
    order = permutation.masked_fill(leading(rank, R.shape[-1]), -1).argsort(dim=-1, stable=True)
    return permutation.gather(-1, order), take_columns(R, order)


def _refactor_for_gradients(A: Tensor, Q: Tensor, rank: Tensor) -> tuple[Tensor, Tensor]:
    """QR of A again, through a matrix of full rank: QR's derivative divides by every pivot."""
    size = Q.shape[-1]
    basis = torch.where(leading(rank, size).unsqueeze(-2), A[..., :size], Q.detach())
    Q, _ = with_positive_diagonal(*reduced_qr(basis))
    return Q, (Q.mT @ A).triu()


def _pivot_order(A: Tensor) -> Tensor:
    *batch, _, p = A.shape
    if A.numel() == 0:
        return torch.arange(p, device=A.device).expand(*batch, p)
    if A.device.type == "cpu" and (not batch or p >= _LAPACK_COLUMNS):
        return _pivot_order_by_lapack(A)
    return _pivot_order_by_projection(A)


def _pivot_order_by_lapack(A: Tensor) -> Tensor:
    import scipy.linalg

    orders = [
        torch.from_numpy(scipy.linalg.qr(member, mode="r", pivoting=True, check_finite=False)[1])
        for member in A.reshape(-1, *A.shape[-2:]).numpy(force=True)
    ]
    return torch.stack(orders).long().reshape(*A.shape[:-2], -1)


def _pivot_order_by_projection(A: Tensor) -> Tensor:
    """Modified Gram-Schmidt, whose pivots are as accurate as Householder's."""
    n, p = A.shape[-2:]
    tiny = torch.finfo(A.dtype).tiny
    largest = A.abs().amax((-2, -1), keepdim=True).clamp_min(tiny)
    columns = (A / largest).mT.contiguous()  # scaled, so that squares cannot overflow
    steps = torch.full(columns.shape[:-1], p, device=A.device)
    for step in range(min(n, p)):
        norms = torch.linalg.vector_norm(columns, dim=-1).masked_fill(steps < p, -1)
        norm, pivot = norms.max(-1, keepdim=True)
        steps.scatter_(-1, pivot, step)
        unit = take_columns(columns.mT, pivot) / norm.clamp_min(tiny**0.5).unsqueeze(-1)
        columns.addcmul_(columns @ unit, unit.mT, value=-1)
    return steps.argsort(dim=-1, stable=True)
