"""`torch.linalg.qr`, without its loop over a batch on CUDA.

There torch forms each member's Q in a call of its own. It finds the reflectors of all members in
one call, but only for at least 16 of them with up to 256 rows.
"""

import torch
from torch import Tensor

from torchls._core.autodiff import is_tracked, untracked, variation
from torchls._core.tensors import diagonal, identity

_FEWEST_MEMBERS, _MOST_ROWS = 16, 256


def reduced_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R, with any signs on the diagonal of R."""
    if not (_loops_on(A.device) and _is_suited(A)):
        return torch.linalg.qr(A)
    Q, R = untracked(_all_at_once, A)
    if not is_tracked(A):
        return Q, R
    # A / R is orthonormal here, so its Cholesky QR is stable, and has all the derivatives of QR.
    invertible = R + torch.diag_embed((diagonal(R) == 0).to(R.dtype))
    Q = Q + torch.linalg.solve_triangular(invertible, variation(A), upper=True, left=False)
    root = torch.linalg.cholesky_ex(Q.mH @ Q, upper=True).L
    return torch.linalg.solve_triangular(root, Q, upper=True, left=False), root @ R


def _loops_on(device: torch.device) -> bool:
    return device.type == "cuda"


def _is_suited(A: Tensor) -> bool:
    *_, rows, columns = A.shape
    return A.shape[:-2].numel() >= _FEWEST_MEMBERS and 0 < columns <= min(rows, _MOST_ROWS // 2)


def _all_at_once(A: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = A.shape[-2:]
    if rows > _MOST_ROWS:  # factor slices of the rows, and then their stacked triangles
        slices = -(-rows // _MOST_ROWS)
        padded = torch.nn.functional.pad(A, (0, 0, 0, -rows % slices))
        inner, triangles = _all_at_once(padded.unflatten(-2, (slices, -1)))
        outer, R = _all_at_once(triangles.flatten(-3, -2))
        Q = inner @ outer.unflatten(-2, (slices, columns))
        return Q.flatten(-3, -2).narrow(-2, 0, rows), R
    packed, scales = torch.geqrf(A)
    start = torch.eye(rows, columns, dtype=A.dtype, device=A.device)
    V, scales = packed.tril(-1) + start, scales.unsqueeze(-1)
    # The reflectors multiply to I - V T V', where T solves a triangular system.
    system = identity(columns, A) + (scales * (V.mH @ V)).triu(1)
    top = scales * V.narrow(-2, 0, columns).mH
    Q = start - V @ torch.linalg.solve_triangular(system, top, upper=True)
    return Q, packed.narrow(-2, 0, columns).triu()
