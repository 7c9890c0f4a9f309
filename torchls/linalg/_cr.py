"""The rank decomposition: independent columns times the reduced row echelon form."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import check_matrices, rank_tolerance
from torchls._core.tensors import leading, take_columns
from torchls.linalg._orthogonal.batched_qr import reduced_qr


class CR(NamedTuple):
    """`A = C @ R`, for A of shape (*, n, p) and k = min(n, p).

    Attributes:
        C: (*, n, k), the first `rank` independent columns of A, then zeros.
        R: (*, k, p), the reduced row echelon form of A; rows past `rank` are zero.
        columns: (*, k), int64: where in A those columns are, then -1.
        rank: (*), int64.
    """

    C: Tensor
    R: Tensor
    columns: Tensor
    rank: Tensor


@full_precision
def cr(A: Tensor, *, rcond: float | None = None, check: bool = True) -> CR:
    """Write A in terms of its first independent columns, taken from left to right.

    Those columns can be far worse conditioned than the ones `pivoted_qr` would choose.

    Args:
        A: (*, n, p), of any rank.
        rcond: a column is dependent if a unit combination of it and the chosen ones is no longer
            than `rcond` times the Frobenius norm of A. Default max(n, p) eps.
        check: refuse NaN and infinity.
    """
    check_matrices(check, A=A)
    tolerance = rank_tolerance(A, rcond)
    n, p = A.shape[-2:]
    independent = _independent_columns(A.detach(), tolerance)
    rank = independent.sum(-1)
    kept = leading(rank, min(n, p))
    columns = (~independent).long().argsort(dim=-1, stable=True)[..., : min(n, p)]
    C = take_columns(A, columns) * kept.unsqueeze(-2)
    # Unit rows under the zero columns give every member full rank, and zero coefficients there.
    Q, triangle = reduced_qr(torch.cat([C, torch.diag_embed((~kept).to(A.dtype))], -2))
    R = torch.linalg.solve_triangular(triangle, Q[..., :n, :].mT @ A, upper=True)
    columns = columns.masked_fill(~kept, -1)
    # The ones and zeros that define the echelon form are exact.
    offsets = torch.arange(p, device=A.device) - columns.unsqueeze(-1)
    is_fixed = independent.unsqueeze(-2) | (offsets < 0) | ~kept.unsqueeze(-1)
    return CR(C, torch.where(is_fixed, (offsets == 0).to(A.dtype), R), columns, rank)


def _independent_columns(A: Tensor, tolerance: float) -> Tensor:
    """A mask (*, p), by Gram-Schmidt that skips the dependent columns."""
    *batch, n, p = A.shape
    independent = torch.zeros(*batch, p, dtype=torch.bool, device=A.device)
    if A.numel() == 0:
        return independent
    A = A / A.abs().amax((-2, -1), keepdim=True).clamp_min(torch.finfo(A.dtype).tiny)
    floor = tolerance * torch.linalg.matrix_norm(A, keepdim=True)
    size = min(n, p)
    slots = torch.arange(size, device=A.device)
    Q = A.new_zeros(*batch, n, size)
    inverse = A.new_zeros(*batch, size, size)  # Q = the chosen columns times this
    for j in range(p):
        overlap = Q.mT @ A[..., j : j + 1]
        rest = A[..., j : j + 1] - Q @ overlap
        rest = rest - Q @ (Q.mT @ rest)
        slot = (slots == independent.sum(-1, keepdim=True)).unsqueeze(-2)
        combination = slot.mT.to(A.dtype) - inverse @ overlap
        length = torch.linalg.matrix_norm(rest, keepdim=True)
        # Large coefficients magnify rounding, so they raise the bar.
        slot = slot & (length > floor * torch.linalg.matrix_norm(combination, keepdim=True))
        Q = torch.where(slot, rest / length, Q)
        inverse = torch.where(slot, combination / length, inverse)
        independent = independent | (slot.any(-1) & (torch.arange(p, device=A.device) == j))
    return independent
