"""Cholesky where that is safe, QR where the rank is surely full, and the SVD for the rest."""

from collections.abc import Callable

from torch import Tensor

from torchls._core.tensors import identity
from torchls.solvers._methods import cholesky, qr, svd
from torchls.solvers._system.conditioning import in_working_dtype
from torchls.solvers._system.interface import Factors, Settings


def factorize(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    factors, usable = cholesky.attempt(matrix, ridge, settings)
    if matrix.is_meta or usable.all():
        return factors
    matrix, ridge = in_working_dtype(matrix, ridge, settings)
    return _redo(
        factors, usable, matrix, lambda pick: _orthogonal(pick(matrix), pick(ridge), settings)
    )


def _orthogonal(matrix: Tensor, ridge: Tensor | None, settings: Settings) -> Factors:
    factors, usable = qr.attempt(matrix, ridge, settings)
    if usable.all():
        return factors

    def by_svd(pick: Callable) -> Factors:
        if settings.transposed:  # scaling the rows calls for a fresh start
            return svd.factorize(pick(matrix), pick(ridge), settings)
        inner = svd.factorize(pick(factors.triangle), None, settings)
        return inner._replace(left=pick(factors.left) @ inner.left)

    return _redo(factors, usable, matrix, by_svd)


def _redo(
    factors: Factors, usable: Tensor, matrix: Tensor, fallback: Callable[[Callable], Factors]
) -> Factors:
    """Replace the unusable members by `fallback(pick)`, where `pick` takes them from a tensor."""
    if not usable.any():
        return fallback(lambda tensor: tensor)
    failed = ~usable[..., 0, 0]

    def whole(tensor: Tensor) -> Tensor:
        return tensor.expand(*failed.shape, -1, -1)

    redone = fallback(lambda tensor: None if tensor is None else whole(tensor)[failed])
    if factors.left is None:
        assert factors.right is not None
        factors = factors._replace(left=matrix @ factors.right)
    eye = identity(matrix.shape[-1], matrix)

    def merge(old: Tensor | None, new: Tensor | None) -> Tensor | None:
        if old is None and new is None:
            return None
        return whole(eye if old is None else old).index_put((failed,), eye if new is None else new)

    return Factors._make(map(merge, factors, redone))
