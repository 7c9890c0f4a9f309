"""Ridge regression for many ridges at once, with leave-one-out errors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision, is_tracked, variation
from torchls._core.tensor_checks import broadcast_batch, refuse, screened
from torchls._core.tensors import column_scales, identity, leading
from torchls.errors import InputError, NoSolutionError, ShapeError
from torchls.solvers._inputs import as_scalars, as_weights, dense_problem, like, unmistakable
from torchls.solvers._lstsq import factorize
from torchls.solvers._methods.svd import count_above, thin_svd
from torchls.solvers._system.conditioning import default_cutoff, stored_cutoff, widened


class RidgePath(NamedTuple):
    """Ridge fits for L ridges. The dimension k is absent if b is a vector.

    Attributes:
        solutions: (*, L, p, k).
        loo_error: (*, L), the weighted mean of the squares of `loo_residuals`.
        loo_residuals: (*, L, n, k), each row's b - Ax for the fit that leaves this row out.
        leverage: (*, L, n), the hat matrix's diagonal. Its sum is the degrees of freedom.
    """

    solutions: Tensor
    loo_error: Tensor
    loo_residuals: Tensor
    leverage: Tensor


class _Fits(NamedTuple):
    """`slack` is 1 - leverage, of shape (*, L, n, 1)."""

    solutions: Tensor
    residuals: Tensor
    slack: Tensor


@full_precision
def ridge_path(
    A: Tensor,
    b: Tensor,
    ridges: Tensor | Sequence[float],
    *,
    weights: Tensor | None = None,
    check: bool = True,
) -> RidgePath:
    """`lstsq(A, b, ridge=ridge)` and its exact leave-one-out error for each ridge, by one SVD.

    If gradients are recorded, they cost a factorization for each ridge.

    Args:
        A: (*, n, p).
        b: (*, n) or (*, n, k), read as by `lstsq`.
        ridges: (L,), each at least 0.
        weights: (*, n), as for `lstsq`.
        check: refuse bad values.

    Raises:
        NoSolutionError: if a row has leverage 1, which takes a ridge of 0.

    Example:
        >>> path = ridge_path(torch.randn(50, 8), torch.randn(50), torch.logspace(-2, 2, 9))
        >>> best = path.solutions[path.loo_error.argmin()]
    """
    A, columns = dense_problem(A, b, check)
    ridges = _read_ridges(ridges, A, check)
    weights = as_weights(A.new_ones(A.shape[-2]) if weights is None else weights, A, check)
    broadcast_batch(weights=weights.shape[:-2], b=columns.matrix.shape[:-2])
    if check:
        remedy = "give some rows a weight above 0"
        refuse(~weights[..., 0].any(-1), InputError, "no row has any weight", remedy)
    A, b, weights = (part.unsqueeze(-3) for part in (A, columns.matrix, weights))

    wide = (widened(part.detach()) for part in (A, b, ridges, weights))
    fits = _Fits._make(part.to(A.dtype) for part in _by_one_svd(stored_cutoff(A), *wide))
    if is_tracked(A, b, ridges, weights):
        pairs = zip(fits, _by_factorizations(A, b, ridges, weights, check), strict=True)
        fits = _Fits._make(value + variation(tracked) for value, tracked in pairs)

    cause = "a row has leverage 1, so the other rows cannot predict it"
    alone = (fits.slack == 0).flatten(-2).any(-1)
    held_out = screened(
        fits.residuals / fits.slack, alone, check, NoSolutionError, cause, "use ridges above 0"
    )
    error = (weights * held_out.square()).mean(-1).sum(-1) / weights.sum((-2, -1))
    leverage = (1 - fits.slack).squeeze(-1).expand(held_out.shape[:-1])
    shaped = columns.shaped_alike
    return RidgePath(shaped(fits.solutions), error, shaped(held_out), leverage)


def _by_one_svd(cutoff: float, A: Tensor, b: Tensor, ridges: Tensor, weights: Tensor) -> _Fits:
    multipliers = weights.sqrt()
    U, values, V = thin_svd(weighted := multipliers * A)
    # As in `lstsq` the rank is that of unit columns, but for what this SVD cannot resolve.
    scaled = thin_svd(values.unsqueeze(-1) * V.mT / column_scales(weighted))[1]
    rank = count_above(scaled, cutoff).minimum(count_above(values, default_cutoff(A)))
    values = (values * leading(rank, values.shape[-1])).unsqueeze(-1)
    damped = torch.hypot(values, ridges.sqrt())
    gains = (values / damped / damped).masked_fill(damped == 0, 0)
    left_over = (ridges.sqrt() / damped).square().masked_fill(damped == 0, 1)

    target = multipliers * b
    coordinates = U.mT @ target
    solutions = _along_path(V, gains * coordinates)
    # Summing what the fit leaves over stays accurate where subtracting the fit would cancel.
    residuals = _along_path(U, left_over * coordinates)
    slack = _along_path(U.square(), left_over)
    if A.shape[-2] > A.shape[-1]:
        outside = 1 - U.square().sum(-1, keepdim=True)
        is_outside = outside > cutoff
        residuals = residuals + (target - U @ coordinates) * is_outside
        slack = slack + outside * is_outside
    slack = slack.masked_fill((ridges == 0) & (slack <= cutoff), 0)
    # A row of little leverage may have too little weight to divide by.
    residuals = torch.where(slack < 0.5, residuals / multipliers, b - _along_path(A, solutions))
    return _Fits(solutions, residuals, slack)


def _by_factorizations(A: Tensor, b: Tensor, ridges: Tensor, weights: Tensor, check: bool) -> _Fits:
    """The same fits through the implicit rule, which repeated singular values do not disturb."""
    factored = factorize(A, ridge=ridges[:, 0, 0], weights=weights.squeeze(-1), check=check)
    rows, columns = A.shape[-2:]
    solutions = factored.solve(unmistakable(b, A)).solution
    if rows < columns:
        influence = factored.solve_gram(A.mT).mT
    else:
        influence = A @ factored.solve_gram(unmistakable(identity(columns, A), A))
    leverage = weights * (influence * A).sum(-1, keepdim=True)
    return _Fits(solutions, b - _along_path(A, solutions), 1 - leverage)


def _along_path(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix` (*, 1, n, p) times `columns` (*, L, p, k), without a copy for each ridge."""
    return torch.einsum("...np,...lpk->...lnk", matrix.squeeze(-3), columns)


def _read_ridges(ridges: Tensor | Sequence[float], A: Tensor, check: bool) -> Tensor:
    """In shape (L, 1, 1)."""
    if not isinstance(ridges, Tensor):
        ridges = torch.tensor(ridges, dtype=A.dtype)
    ridges = like("ridges", ridges.to(A.device), A)
    if ridges.ndim != 1:
        raise ShapeError(f"ridges must have shape (L,), not {tuple(ridges.shape)}")
    return as_scalars("ridges", ridges, A.unsqueeze(-3), check)
