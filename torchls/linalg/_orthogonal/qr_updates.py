"""Changes to a complete QR factorization by plane rotations, in O(n^2 + np)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice, check_integer
from torchls._core.tensor_checks import (
    check_matrices,
    check_vectors,
)
from torchls._core.tensors import concatenate, with_positive_diagonal
from torchls.errors import RankError, ShapeError
from torchls.linalg._orthogonal.givens import rotate, rotation
from torchls.linalg._orthogonal.qr import QR

_WHICH = ("row", "column")


@full_precision
def qr_insert(
    Q: Tensor, R: Tensor, v: Tensor, index: int, *, which: str = "row", check: bool = True
) -> QR:
    """The complete QR of A = QR with a new row or column.

    Args:
        Q, R: (*, n, n) and (*, n, p), as from `qr(A, mode="complete")`.
        v: (*, p) for a row, (*, n) for a column.
        index: its place in the new matrix, from 0.
        which: "row" or "column".
        check: refuse NaN and infinity.
    """
    check_choice("which", which, _WHICH)
    Q, R = _checked_factors(Q, R, check)
    n, p = R.shape[-2:]
    check_integer("index", index, 0, n if which == "row" else p)
    check_vectors("R", R, check, v=(v, p if which == "row" else n))
    if which == "column":
        R = concatenate([R[..., :index], Q.mT @ v.unsqueeze(-1), R[..., index:]], -1)
        return _split(_zero_upwards(concatenate([R, Q.mT], -1), index, top=index), p + 1)
    Q = torch.nn.functional.pad(Q, (1, 0))
    new_row = torch.eye(1, n + 1, dtype=Q.dtype, device=Q.device)
    Q = concatenate([Q[..., :index, :], new_row, Q[..., index:, :]], -2)
    R = concatenate([v.unsqueeze(-2), R], -2)
    return _split(_zero_subdiagonal(concatenate([R, Q.mT], -1), 0, p), p)


def qr_delete(Q: Tensor, R: Tensor, index: int, *, which: str = "row", check: bool = True) -> QR:
    """The complete QR of A = QR without row or column `index`.

    Takes the arguments of `qr_insert`. Deleting a row must leave as many rows as columns.
    """
    check_choice("which", which, _WHICH)
    Q, R = _checked_factors(Q, R, check)
    n, p = R.shape[-2:]
    check_integer("index", index, 0, (n if which == "row" else p) - 1)
    if which == "column":
        work = concatenate([R[..., :index], R[..., index + 1 :], Q.mT], -1)
        return _split(_zero_subdiagonal(work, index, p - 1), p - 1)
    if n - 1 < p:
        raise RankError(f"{n - 1} rows cannot determine {p} columns; insert a row first")
    # Once that row of Q is a unit vector, the first row of R belongs to it alone.
    work = _zero_upwards(concatenate([R, Q.mT], -1), p + index, top=0)[..., 1:, :]
    return _split(concatenate([work[..., : p + index], work[..., p + index + 1 :]], -1), p)


@full_precision
def qr_update(Q: Tensor, R: Tensor, u: Tensor, v: Tensor, *, check: bool = True) -> QR:
    """The complete QR of QR + uv', which may have lost rank.

    Q is (*, n, n), R (*, n, p), u (*, n) and v (*, p). `check` refuses NaN and infinity.
    """
    Q, R = _checked_factors(Q, R, check)
    n, p = R.shape[-2:]
    check_vectors("R", R, check, u=(u, n), v=(v, p))
    work = _zero_upwards(concatenate([Q.mT @ u.unsqueeze(-1), R, Q.mT], -1), 0, top=0)
    w, R, Q_transposed = work.split([1, p, n], -1)
    work = concatenate([R + w.triu() * v.unsqueeze(-2), Q_transposed], -1)
    return _split(_zero_subdiagonal(work, 0, p), p)


def _checked_factors(Q: Tensor, R: Tensor, check: bool) -> tuple[Tensor, Tensor]:
    batch = check_matrices(check, Q=Q, R=R)
    if not Q.shape[-2] == Q.shape[-1] == R.shape[-2]:
        raise ShapeError(
            f"Q must be (*, n, n) and R (*, n, p), not {tuple(Q.shape)} and {tuple(R.shape)}; "
            'factor with mode="complete"'
        )
    return Q, R.expand(*batch, -1, -1)


def _split(work: Tensor, p: int) -> QR:
    """From `work` = [R Q'], in which one rotation of rows serves both factors."""
    return QR(*with_positive_diagonal(work[..., p:].mT, work[..., :p].triu()))


def _zero_upwards(work: Tensor, column: int, *, top: int) -> Tensor:
    """Zero `column` below row `top`, from the bottom."""
    return _zero_entries(work, ((row, column) for row in range(work.shape[-2] - 1, top, -1)))


def _zero_subdiagonal(work: Tensor, start: int, stop: int) -> Tensor:
    stop = min(stop, work.shape[-2] - 1)
    return _zero_entries(work, ((column + 1, column) for column in range(start, stop)))


def _zero_entries(work: Tensor, entries: Iterable[tuple[int, int]]) -> Tensor:
    """Zero each (row, column) in turn by a rotation with the row above."""
    rows = list(work.split(1, -2))
    for row, column in entries:
        above, below = rows[row - 1], rows[row]
        cos, sin = rotation(above.narrow(-1, column, 1), below.narrow(-1, column, 1))
        rows[row - 1], rows[row] = rotate(above, below, cos, sin)
    return torch.cat(rows, -2)
