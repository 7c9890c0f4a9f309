"""Rank-one changes to a Cholesky factor or an inverse, in O(p^2)."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import (
    check_finite,
    check_matrix,
    check_vectors,
    rank_tolerance,
    refuse,
)
from torchls._core.tensors import diagonal
from torchls.errors import NotPositiveDefiniteError, RankError


@full_precision
def cholesky_update(L: Tensor, v: Tensor, *, upper: bool = False, check: bool = True) -> Tensor:
    """The Cholesky factor of LL' + vv'.

    Args:
        L: (*, p, p), lower triangular and nonsingular; the other triangle is not read.
        v: (*, p).
        upper: take and return R = L'. With the R of a QR this adds the row v, and needs no Q.
        check: refuse NaN, infinity and a singular L.
    """
    L, w = _whiten(L, v, upper, check)
    # Rotating v into each column in turn has a closed form, so no loop is needed.
    after = 1 + w.square().cumsum(-1)
    before = _shift(after, 1, fill=1.0)
    leftover = v.unsqueeze(-1) - _shift((L * w).cumsum(-1), 1)
    updated = ((L * before.sqrt() + leftover * (w / before.sqrt())) / after.sqrt()).tril()
    return updated.mT if upper else updated


@full_precision
def cholesky_downdate(L: Tensor, v: Tensor, *, upper: bool = False, check: bool = True) -> Tensor:
    """The Cholesky factor of LL' - vv'.

    Takes the arguments of `cholesky_update`. `check` also refuses a result that would not be
    positive definite; digits are lost as it comes close to that.
    """
    L, w = _whiten(L, v, upper, check)
    margin = 1 - w.square().sum(-1, keepdim=True)
    if check:
        refuse(
            margin[..., 0, 0] <= rank_tolerance(L),
            NotPositiveDefiniteError,
            "the downdate is impossible: LL' - vv' is not positive definite",
            "remove only what was added, and leave enough for full rank",
        )
    before = margin + _sums_from_right(w.square())
    after = margin + _shift(_sums_from_right(w.square()), -1)
    later = _shift(_sums_from_right(L * w), -1)
    downdated = ((L * after.sqrt() - later * (w / after.sqrt())) / before.sqrt()).tril()
    return downdated.mT if upper else downdated


@full_precision
def inverse_update(inverse: Tensor, u: Tensor, v: Tensor, *, check: bool = True) -> Tensor:
    """The inverse of A + uv' from that of A (Sherman-Morrison).

    Errors build up faster over many updates than in a Cholesky factor.

    Args:
        inverse: (*, p, p).
        u, v: (*, p).
        check: refuse NaN, infinity and a singular result.
    """
    check_matrix("inverse", inverse, square=True)
    p = inverse.shape[-1]
    check_vectors("inverse", inverse, check, u=(u, p), v=(v, p))
    column, row = inverse @ u.unsqueeze(-1), v.unsqueeze(-2) @ inverse
    denominator = 1 + v.unsqueeze(-2) @ column
    if check:
        check_finite("inverse", inverse)
        terms = 1 + v.abs().unsqueeze(-2) @ inverse.abs() @ u.abs().unsqueeze(-1)
        singular = (denominator.abs() <= rank_tolerance(inverse) * terms)[..., 0, 0]
        refuse(singular, RankError, "A + uv' is singular", "use lstsq, which takes any rank")
    return inverse - column / denominator * row


def _whiten(L: Tensor, v: Tensor, upper: bool, check: bool) -> tuple[Tensor, Tensor]:
    """The lower factor with a positive diagonal, and L^-1 v as a row (*, 1, p)."""
    check_matrix("L", L, square=True)
    check_vectors("L", L, check, v=(v, L.shape[-1]))
    L = (L.mT if upper else L).tril()
    L = torch.where(diagonal(L).unsqueeze(-2) < 0, -L, L)
    w = torch.linalg.solve_triangular(L, v.unsqueeze(-1), upper=False).mT
    if check:
        check_finite("L", L)
        singular = ~w.square().sum((-2, -1)).isfinite()
        refuse(singular, RankError, "L is singular", "start from a small multiple of the identity")
    return L, w


def _shift(rows: Tensor, places: int, fill: float = 0.0) -> Tensor:
    """Each row moved to the right by `places`, or to the left if that is negative."""
    return torch.nn.functional.pad(rows, (places, -places), value=fill)


def _sums_from_right(rows: Tensor) -> Tensor:
    return rows.flip(-1).cumsum(-1).flip(-1)
