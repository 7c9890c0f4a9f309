"""Low-rank approximations: exact, from a random projection, and from sampled columns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision, is_tracked
from torchls._core.checks import check_integer
from torchls._core.random import generator_for, normals
from torchls._core.tensor_checks import (
    check_finite,
    check_matrices,
    check_matrix,
    rank_tolerance,
    refuse,
)
from torchls._core.tensors import thin_product
from torchls.errors import RankError
from torchls.linalg._orthogonal.batched_qr import reduced_qr
from torchls.linalg._sketches.sketch import Sketch

_OVERSAMPLING = 10


class SVD(NamedTuple):
    """`A ~ U @ diag(S) @ Vh`, with orthonormal U (*, n, rank), falling S and Vh (*, rank, p)."""

    U: Tensor
    S: Tensor
    Vh: Tensor


@full_precision
def truncated_svd(A: Tensor, rank: int, *, check: bool = True) -> SVD:
    """The best approximation of A (*, n, p) of that `rank`, from 0 to min(n, p), by a full SVD.

    `check` refuses NaN and infinity. Gradients need distinct singular values.
    """
    check_matrices(check, A=A)
    check_integer("rank", rank, 0, min(A.shape[-2:]))
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return SVD(U[..., :rank], S[..., :rank], Vh[..., :rank, :])


@full_precision
def randomized_svd(
    A: Tensor,
    rank: int,
    *,
    size: int | None = None,
    power_iterations: int = 3,
    seed: int = 0,
    check: bool = True,
) -> SVD:
    """The leading singular triplets of A, from its product with a Gaussian matrix.

    Exact if the rank of A is at most `size`; otherwise S errs on the low side. The answer is sought
    in the span of all the power iterates (block Krylov), which takes about half as many of them as
    using the last alone. Gradients need A to have full rank and distinct singular values.

    Args:
        A: (*, n, p), or a sparse (n, p).
        rank: how many triplets, from 1 to min(n, p).
        size: the Gaussian matrix's columns, from `rank` to min(n, p). Default `rank` + 10.
        power_iterations: each costs two more passes over A; slowly falling spectra need more.
        seed: of the Gaussian matrix.
        check: refuse NaN and infinity.
    """
    check_matrix("A", A, allow_sparse=True)
    check_integer("rank", rank, 1, min(A.shape[-2:]))
    size = min(rank + _OVERSAMPLING, *A.shape[-2:]) if size is None else size
    check_integer("size", size, rank, min(A.shape[-2:]))
    check_integer("power_iterations", power_iterations, 0)
    gaussian = normals((A.shape[-1], size), generator_for(seed, "range")).to(A.device, A.dtype)
    V = torch.linalg.qr(gaussian).Q
    images = [thin_product(A, V)]
    if check:
        check_finite("A", images[0])  # which inherits any NaN or infinity, and is far smaller
    for _ in range(power_iterations):
        known = V.shape[-1]
        if known == A.shape[-1]:
            break
        largest = images[-1].detach().abs().amax((-2, -1), keepdim=True)
        step = thin_product(A.mT, images[-1] / largest.clamp_min(torch.finfo(A.dtype).tiny))
        V = reduced_qr(torch.cat([V.expand(*A.shape[:-2], -1, -1), step], -1))[0]
        images.append(thin_product(A, V[..., known:]))
    sample = _leading_directions(torch.cat(images, -1), size) if len(images) > 1 else images[0]
    return _svd_within(reduced_qr(sample)[0], A, rank)


@full_precision
def column_sampled_svd(
    A: Tensor,
    rank: int,
    size: int,
    *,
    kind: str | Tensor = "norm",
    seed: int = 0,
    check: bool = True,
) -> SVD:
    """The SVD of UU'A, where U holds the leading left singular vectors of sampled columns of A.

    Args:
        A: (*, n, p).
        rank: from 1 to the rank of the sample.
        size: how many columns to draw, with replacement.
        kind, seed: as for a `Sketch` of `A.mT`.
        check: refuse NaN, infinity and a sample of lower rank.
    """
    check_matrices(check, A=A)
    check_integer("rank", rank, 1, min(A.shape[-2:]))
    check_integer("size", size, rank)
    sample = (Sketch(A.mT, size, kind=kind, seed=seed, check=check) @ A.mT).mT
    U, S, _ = truncated_svd(sample, rank, check=False)
    if check:
        too_low = S[..., -1] <= rank_tolerance(sample) * S[..., 0]
        cause = f"the sampled columns have a rank below {rank}"
        refuse(too_low, RankError, cause, "raise size or lower rank")
    return _svd_within(U, A, rank)


def _svd_within(Q: Tensor, A: Tensor, rank: int) -> SVD:
    """The leading triplets of QQ'A."""
    V, S, Wh = truncated_svd(thin_product(A.mT, Q), rank, check=False)
    return SVD(Q @ Wh.mT, S, V.mT)


def _leading_directions(Y: Tensor, count: int) -> Tensor:
    """Columns that span the first `count` left singular vectors of Y, without forming them all."""
    R = torch.linalg.qr(Y, mode="reduced" if is_tracked(Y) else "r").R
    return Y @ truncated_svd(R, count, check=False).Vh.mT
