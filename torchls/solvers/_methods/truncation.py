"""Truncated SVD, and derivatives of a singular subspace that survive repeated singular values."""

import torch
from torch import Tensor

from torchls._core.autodiff import is_tracked, untracked, variation
from torchls._core.tensor_checks import refuse
from torchls._core.tensors import largest_entries, leading
from torchls.errors import InputError
from torchls.solvers._methods.svd import count_above, thin_svd
from torchls.solvers._system.conditioning import solve_error
from torchls.solvers._system.interface import Factors, Settings


def truncate(
    matrix: Tensor,
    ridge: Tensor | None,
    settings: Settings,
    rank: int | None,
    norm_ratio: float | None,
    paired: bool,
) -> tuple[Tensor, Factors]:
    """The best approximation of a tall matrix that meets every given limit, and its factors."""
    U, values, V = untracked(thin_svd, matrix)
    count = count_above(values, settings.cutoff)
    if rank is not None:
        count = count.clamp_max(rank)
    if norm_ratio is not None:
        if settings.check:
            remedy = "leave out norm_ratio"
            refuse(values[..., 0] == 0, InputError, "A is zero, so it has no norm ratio", remedy)
        count = torch.minimum(count, _count_for_ratio(values, norm_ratio))
    if paired:  # the two copies of a complex matrix's singular value stay together
        count = count + count % 2

    kept = leading(count, values.shape[-1])
    truncated = matrix - (matrix @ V) @ (trailing_projector(matrix, values, V, kept) @ V.mT)
    ridge = None if ridge is None else ridge.detach()
    return truncated, _factors(U, values * kept, V, count, ridge)


def trailing_projector(matrix: Tensor, values: Tensor, V: Tensor, kept: Tensor) -> Tensor:
    """In the basis V, the projector on the right singular vectors that are not `kept` (*, q).

    `values` and V are constants. The first two derivatives in `matrix` come from the perturbation
    series, which divides only by gaps between a kept and a dropped singular value.
    """
    dropped = (~kept).to(matrix.dtype)
    projector = torch.diag_embed(dropped)
    if not is_tracked(matrix):
        return projector
    unit = largest_entries(values, -1)
    rotated = matrix @ V / unit.unsqueeze(-1)
    change = variation(rotated.mT @ rotated)
    squares = (values / unit).square()
    gaps = squares.unsqueeze(-1) - squares.unsqueeze(-2)
    crossing = dropped.unsqueeze(-1) - dropped.unsqueeze(-2)
    inverse_gaps = torch.where((crossing != 0) & (gaps != 0), 1 / gaps, 0)

    first = inverse_gaps * crossing * change
    second = inverse_gaps * (first @ change - change @ first)
    within = 1 - dropped.unsqueeze(-1) - dropped.unsqueeze(-2)
    return projector + first + second + within * (first @ first)


def _count_for_ratio(values: Tensor, norm_ratio: float) -> Tensor:
    """The fewest leading singular values that hold this share of the Frobenius norm."""
    tails = (values / values[..., :1]).square().flip(-1).cumsum(-1).flip(-1)
    return (tails > (1 - norm_ratio**2) * tails[..., :1]).sum(-1).clamp_min(1)


def _factors(U: Tensor, values: Tensor, V: Tensor, count: Tensor, ridge: Tensor | None) -> Factors:
    values = values.unsqueeze(-2)
    damped = values if ridge is None else torch.hypot(values, ridge.sqrt())
    used = damped != 0
    divisors = damped.where(used, 1)
    condition = (damped[..., :1] / divisors).where(used, 1).amax(-1, keepdim=True)
    return Factors(
        rank=count[..., None, None].expand_as(condition),
        left=U * (values / divisors),
        triangle=torch.diag_embed(divisors.squeeze(-2)),
        right=V * used,
        condition=condition,
        error=solve_error(condition, V.shape[-1]),
    )
