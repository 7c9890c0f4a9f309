"""Matrices that are known only by their products: sparse and matrix-free ones."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import is_tracked, untracked
from torchls._core.checks import check_integer
from torchls._core.tensor_checks import check_finite
from torchls.errors import InputError, ShapeError


class LinearOperator:
    """A matrix A given by two functions, for `lstsq` to solve by iteration.

    Tensors that the functions close over get first derivatives, in reverse mode.

    Args:
        matmul: maps x of shape (p, k) to `A @ x`, of shape (n, k).
        rmatmul: maps y of shape (n, k) to `A.T @ y`, of shape (p, k).
        shape: (n, p). There are no batch dimensions.

    Example:
        >>> running_sum = LinearOperator(
        ...     lambda x: x.cumsum(0), lambda y: y.flip(0).cumsum(0).flip(0), (5, 5)
        ... )
        >>> fit = torchls.lstsq(running_sum, torch.arange(5.0))
    """

    def __init__(
        self,
        matmul: Callable[[Tensor], Tensor],
        rmatmul: Callable[[Tensor], Tensor],
        shape: tuple[int, int],
    ) -> None:
        if not (callable(matmul) and callable(rmatmul)):
            raise InputError("matmul and rmatmul must be functions of one tensor")
        if len(shape) != 2:
            raise ShapeError(f"an operator's shape must be (n, p), not {tuple(shape)}")
        for size in shape:
            check_integer("each size in shape", size, 0)
        self._matmul, self._rmatmul = matmul, rmatmul
        self.shape = shape[0], shape[1]

    @property
    def mT(self) -> "LinearOperator":
        """The transpose."""
        return LinearOperator(self._rmatmul, self._matmul, self.shape[::-1])

    def __matmul__(self, columns: Tensor) -> Tensor:
        if columns.ndim == 1:
            return (self @ columns.unsqueeze(-1)).squeeze(-1)
        product = self._matmul(columns)
        expected = self.shape[0], columns.shape[-1]
        if product.shape != expected:
            raise ShapeError(
                f"the operator mapped shape {tuple(columns.shape)} to {tuple(product.shape)}, "
                f"not {expected}; check its shape, and that its functions treat each column"
            )
        return product

    def __repr__(self) -> str:
        return f"LinearOperator(shape={self.shape})"


Matrix = Tensor | LinearOperator


def records_gradients(operator: LinearOperator, like: Tensor) -> bool:
    """Whether the operator's functions use a tensor that needs a gradient."""
    return torch.is_grad_enabled() and (operator @ like.new_zeros(operator.shape[1])).requires_grad


def scale_rows(matrix: Matrix, multipliers: Tensor) -> Matrix:
    """`multipliers * matrix`, for multipliers of shape (*, n, 1)."""
    if isinstance(matrix, Tensor):
        return multipliers * matrix
    return LinearOperator(
        lambda x: multipliers * (matrix @ x), lambda y: matrix.mT @ (multipliers * y), matrix.shape
    )


def from_scipy(matrix: Any) -> Any:
    """A SciPy sparse matrix as a torch one. Anything else passes unchanged."""
    sparse = sys.modules.get("scipy.sparse")  # whoever holds such a matrix has imported it
    if sparse is None or not sparse.issparse(matrix):
        return matrix
    entries = matrix.tocoo()
    places = torch.stack([torch.tensor(axis, dtype=torch.int64) for axis in entries.coords])
    values = torch.tensor(entries.data)
    return torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True)


def sparse_operator(matrix: Tensor, check: bool) -> LinearOperator:
    """The products of a sparse tensor, differentiable in its stored values."""
    if matrix.ndim != 2 or matrix.dense_dim() != 0:
        raise ShapeError(
            f"a sparse A must be one matrix with two sparse dimensions, not of shape "
            f"{tuple(matrix.shape)}; solve its members one by one, or use .to_dense()"
        )
    entries = matrix.to_sparse_coo().coalesce()
    if check:
        check_finite("A", entries.values(), dims=1)
    (rows, columns), values = entries.indices(), entries.values()
    return LinearOperator(
        _sparse_product(entries, rows, columns, values),
        _sparse_product(entries.t(), columns, rows, values),
        (matrix.shape[0], matrix.shape[1]),
    )


def _sparse_product(
    entries: Tensor, rows: Tensor, columns: Tensor, values: Tensor
) -> Callable[[Tensor], Tensor]:
    (compressed_product,) = untracked(_compress, entries)

    def product(x: Tensor) -> Tensor:
        if not is_tracked(values, x):
            return compressed_product(x)
        # Slower, but its gradient takes memory only for the stored values.
        terms = values.unsqueeze(-1) * x[columns]
        return x.new_zeros(entries.shape[0], x.shape[-1]).index_add(0, rows, terms)

    return product


def _compress(entries: Tensor) -> list[Callable[[Tensor], Tensor]]:
    """The product in CSR form. Only the function is returned: `torch.func` cannot wrap CSR."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return [entries.to_sparse_csr().matmul]
