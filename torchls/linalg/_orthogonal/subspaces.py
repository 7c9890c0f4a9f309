"""Bases of, and projectors onto, the four subspaces of a matrix."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice
from torchls._core.tensor_checks import (
    check_matrices,
    check_matrix,
    check_shape,
    rank_tolerance,
    refuse,
)
from torchls._core.tensors import identity, leading, take_columns
from torchls.errors import RankError
from torchls.linalg._orthogonal.pivoted_qr import pivoted_qr

_SPANS = ("columns", "rows")
_COMPLEMENTS = ("left_null", "null")


@full_precision
def basis(
    A: Tensor, space: str = "columns", *, rcond: float | None = None, check: bool = True
) -> Tensor:
    """An orthonormal basis, as columns, of one of the four subspaces of A.

    Args:
        A: (*, n, p), of any rank r.
        space: "columns" (n x r), "rows" (p x r), "null" (p x (p - r)) or "left_null"
            (n x (n - r)). In a batch, members with a smaller space get zero columns at the end.
        rcond, check: as for `pivoted_qr`. The shape depends on the rank, so values are always read.
    """
    Q, rank = _factor(A, space, rcond, check)
    span = _zero_past(Q, rank)
    dimension = rank if space in _SPANS else Q.shape[-2] - rank
    width = int(dimension.max()) if dimension.numel() else 0
    if space in _SPANS:
        return span[..., :width]
    everything = torch.linalg.qr(Q.detach(), mode="complete").Q
    places = (rank.unsqueeze(-1) + torch.arange(width, device=A.device)).clamp_max(Q.shape[-2] - 1)
    rest = _zero_past(take_columns(everything, places), dimension)
    return rest - span @ (span.mT @ rest)  # subtracts nothing, but carries the gradient


@full_precision
def projector(
    A: Tensor, space: str = "columns", *, rcond: float | None = None, check: bool = True
) -> Tensor:
    """The orthogonal projector onto one of the four subspaces of A.

    Args:
        A: (*, n, p), of any rank.
        space: "columns" or "left_null" (n x n); "rows" or "null" (p x p).
        rcond, check: as for `pivoted_qr`.
    """
    Q, rank = _factor(A, space, rcond, check)
    onto_span = _zero_past(Q, rank) @ Q.mT
    return onto_span if space in _SPANS else identity(Q.shape[-2], A) - onto_span


@full_precision
def oblique_projector(A: Tensor, B: Tensor, *, check: bool = True) -> Tensor:
    """A (B'A)^-1 B', of shape (*, n, n): projects onto the columns of A along the null space of B'.

    A and B are both (*, n, k). `check` refuses NaN, infinity and a singular B'A.
    """
    check_matrices(check, A=A, B=B)
    check_shape("B", B, *A.shape[-2:])
    # Orthonormal bases keep the conditioning of A and of B out of the inverse.
    onto, across = pivoted_qr(A, check=False), pivoted_qr(B, check=False)
    cosines = across.Q.mT @ onto.Q
    if check:
        dependent = torch.minimum(onto.rank, across.rank) < A.shape[-1]
        perpendicular = (torch.linalg.svdvals(cosines.detach()) <= 4 * rank_tolerance(A)).any(-1)
        remedy = "both need independent columns, and no direction of A may be orthogonal to B"
        refuse(dependent | perpendicular, RankError, "B'A is singular", remedy)
    return onto.Q @ torch.linalg.inv_ex(cosines).inverse @ across.Q.mT


def column_basis(A: Tensor, *, check: bool = False) -> Tensor:
    """`basis(A)` in the fixed shape (*, n, min(n, p)), for which no value need be read.

    Neither the columns' units nor a great number of rows may hide a direction from a sketch.
    """
    check_matrix("A", A)
    limits = torch.finfo(A.dtype)
    scaled = A / A.detach().abs().amax(-2, keepdim=True).clamp_min(limits.tiny)
    return _zero_past(*_factor(scaled, "columns", min(rank_tolerance(A), limits.eps**0.5), check))


def _zero_past(Q: Tensor, columns: Tensor) -> Tensor:
    return Q * leading(columns, Q.shape[-1]).unsqueeze(-2)


def _factor(A: Tensor, space: str, rcond: float | None, check: bool) -> tuple[Tensor, Tensor]:
    """Q, whose first `rank` columns span `space` or its complement, and that rank."""
    check_matrix("A", A)
    check_choice("space", space, _SPANS + _COMPLEMENTS)
    factors = pivoted_qr(A.mT if space in ("rows", "null") else A, rcond=rcond, check=check)
    return factors.Q, factors.rank
