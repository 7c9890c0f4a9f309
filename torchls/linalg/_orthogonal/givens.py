"""Plane rotations, and QR made of them."""

import torch
from torch import Tensor


def rotation(f: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """The cosine and sine that take (f, g) to (hypot(f, g), 0)."""
    f = torch.where((f == 0) & (g == 0), 1, f)
    length = torch.hypot(f, g)
    return f / length, g / length


def rotate(first: Tensor, second: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
    return cos * first + sin * second, cos * second - sin * first


def givens_qr(A: Tensor, columns: int) -> tuple[Tensor, Tensor]:
    """The first `columns` columns of Q and rows of R.

    Rows meet in a knockout, half of them zeroed in each round, so that a column takes log2(n)
    tensor operations and not n.
    """
    *batch, n, p = A.shape
    rounds = []
    R = A
    for k in range(min(n, p)):
        left = n - k
        while left > 1:
            pairs = left // 2
            left -= pairs
            winners, losers = slice(k, k + pairs), slice(k + left, k + left + pairs)
            cos, sin = rotation(R[..., winners, k : k + 1], R[..., losers, k : k + 1])
            R = _rotate_rows(R, winners, losers, cos, sin)
            rounds.append((winners, losers, cos, sin))
    Q = torch.eye(n, columns, dtype=A.dtype, device=A.device).repeat(*batch, 1, 1)
    for winners, losers, cos, sin in reversed(rounds):
        Q = _rotate_rows(Q, winners, losers, cos, -sin)
    return Q, R[..., :columns, :].triu()


def _rotate_rows(A: Tensor, upper: slice, lower: slice, cos: Tensor, sin: Tensor) -> Tensor:
    first, second = rotate(A[..., upper, :], A[..., lower, :], cos, sin)
    above, between = A[..., : upper.start, :], A[..., upper.stop : lower.start, :]
    return torch.cat([above, first, between, second, A[..., lower.stop :, :]], -2)
