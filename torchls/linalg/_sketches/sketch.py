"""One interface to every kind of sketch, and the approximate product."""

import torch
from torch import Tensor

from torchls._core import random
from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice, check_integer
from torchls._core.tensor_checks import (
    check_finite,
    check_matrices,
    check_matrix,
    check_tensors,
)
from torchls.errors import InputError, ShapeError
from torchls.linalg._orthogonal.subspaces import column_basis
from torchls.linalg._sketches.sampling import (
    RowSample,
    check_distribution,
    normalized,
    row_norms,
    row_probabilities,
)
from torchls.linalg._sketches.transforms import CountSketch, Dense, Hadamard, Transform

_DENSE = {"gaussian": random.normals, "sign": random.signs, "sparse_sign": random.sparse_signs}
_FAST = {"countsketch": CountSketch, "hadamard": Hadamard}
SAMPLING_KINDS = ("uniform", "norm", "leverage")


class Sketch:
    """A seeded random matrix S of shape (size, n) with E[S'S] = I, which is never formed whole.

    `S @ X` compresses the rows of X, (n,) or (*, n, k); `Z @ S` takes (size,) or (*, k, size).
    Both are differentiable, with S held fixed, and like any product they pass NaN on.

    Args:
        A: (*, n, p), the matrix to sketch. Only "norm" and "leverage" read its values, and sample
            each batch member on its own; otherwise all members share one S.
        size: the number of rows of S.
        kind: "countsketch" (one pass over X), "hadamard" (log n passes), the dense "gaussian",
            "sign" and "sparse_sign" (`size` passes), or row sampling by "uniform", squared "norm"
            or "leverage" (which costs a QR of A). A tensor (*, n) of probabilities samples by it.
        seed: the same seed gives the same S, on any device.
        check: refuse NaN and infinity in what is read, and probabilities that are no distribution.

    Example:
        >>> A, b = torch.randn(10_000, 20), torch.randn(10_000)
        >>> S = Sketch(A, 400)
        >>> (S @ A).shape, (S @ b).shape
        (torch.Size([400, 20]), torch.Size([400]))
    """

    def __init__(
        self,
        A: Tensor,
        size: int,
        *,
        kind: str | Tensor = "countsketch",
        seed: int = 0,
        check: bool = True,
    ) -> None:
        check_matrix("A", A)
        check_integer("size", size, 1)
        check_integer("seed", seed, 0)
        if A.shape[-2] == 0:
            raise ShapeError("A has no rows to sketch")
        self._shape = torch.Size([int(size), A.shape[-2]])
        self._operator = _draw(A, int(size), kind, seed, check)

    @property
    def shape(self) -> torch.Size:
        """(size, n)."""
        return self._shape

    def __matmul__(self, X: Tensor) -> Tensor:
        check_tensors(X=X)
        return self._multiply(X, transposed=False)

    def __rmatmul__(self, Z: Tensor) -> Tensor:
        check_tensors(Z=Z)
        if Z.ndim == 1:
            return self._multiply(Z, transposed=True)
        check_matrix("Z", Z)
        return self._multiply(Z.mT, transposed=True).mT

    def __repr__(self) -> str:
        return f"Sketch(shape={tuple(self.shape)})"

    @full_precision
    def distortion(self, A: Tensor, *, check: bool = True) -> Tensor:
        """The least d (*) with |SAv|^2 within (1 +- d) |Av|^2 for all v. Costs a QR of A."""
        Q = column_basis(A, check=check)
        sketched = self @ Q
        return torch.linalg.matrix_norm(Q.mT @ Q - sketched.mT @ sketched, ord=2)

    def _multiply(self, X: Tensor, *, transposed: bool) -> Tensor:
        if X.ndim == 1:
            return self._multiply(X.unsqueeze(-1), transposed=transposed).squeeze(-1)
        check_matrix("the operand", X)
        length = self.shape[0 if transposed else 1]
        if X.shape[-2] != length:
            raise ShapeError(f"{self} needs an inner dimension of {length}, not {X.shape[-2]}")
        return self._operator.multiply(X, transposed)


@full_precision
def sketched_matmul(
    A: Tensor,
    B: Tensor,
    size: int,
    *,
    kind: str | Tensor = "norm",
    seed: int = 0,
    check: bool = True,
) -> Tensor:
    """(AS')(SB), an unbiased estimate of A @ B whose error falls like |A| |B| / sqrt(size).

    Args:
        A, B: (*, a, n) and (*, n, b).
        size, kind, seed: as for `Sketch`. Here "norm" samples by |A[:, i]| |B[i]|, which has the
            least error of all ways to sample, and "leverage" is that of B.
        check: refuse NaN and infinity.
    """
    check_matrices(check, A=A, B=B)
    if A.shape[-1] != B.shape[-2] or A.shape[-1] == 0:
        raise ShapeError(
            f"A has {A.shape[-1]} columns and B {B.shape[-2]} rows; they must be equal and not 0"
        )
    if isinstance(kind, str) and kind == "norm":
        kind = normalized(row_norms(A.mT) * row_norms(B))
    S = Sketch(B, size, kind=kind, seed=seed, check=check)
    return (S @ A.mT).mT @ (S @ B)


def sketch_error(size: int, rank: int, *, repeats: int = 1) -> float:
    """The mean relative excess of the squared residual after a Gaussian left sketch.

    This is rank / (repeats (size - rank - 1)), for the average of `repeats` solutions. It is exact
    for Gaussian sketches and a guide for the other kinds.
    """
    check_integer("size", size, 1)
    check_integer("rank", rank, 0)
    check_integer("repeats", repeats, 1)
    if size <= rank + 1:
        raise InputError(f"the mean error is infinite at size {size}; use at least {rank + 2}")
    return rank / (repeats * (size - rank - 1))


def _draw(
    A: Tensor, size: int, kind: str | Tensor, seed: int, check: bool
) -> Transform | RowSample:
    if isinstance(kind, Tensor):
        check_distribution(kind, A, check)
        return RowSample(size, kind, seed)
    check_choice("kind", kind, (*_FAST, *_DENSE, *SAMPLING_KINDS))
    if kind in _DENSE:
        return Dense(size, A.shape[-2], seed, _DENSE[kind])
    if kind in _FAST:
        return _FAST[kind](size, A.shape[-2], seed)
    if check and kind != "uniform":
        check_finite("A", A)
    return RowSample(size, row_probabilities(A, kind), seed)
