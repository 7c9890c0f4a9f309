"""The products that a backend supplies, and the factorizations on top of them."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Protocol, cast

import torch
from torch import Tensor

_PIVOT_BLOCK = 240


class Products(Protocol):
    """Of a Gram matrix, only the upper triangle counts."""

    def gram(self, table: Tensor) -> Tensor:
        """table' table"""

    def subtract_gram(self, total: Tensor, table: Tensor) -> None:
        """total -= table' table"""

    def multiply(self, table: Tensor, matrix: Tensor, rows: Tensor | None = None) -> None:
        """table[rows] @= matrix, for a square matrix, and distinct rows or else all."""


def products_of(backend: str) -> Products:
    name = "native" if backend == "native" else "torch"
    return cast(Products, importlib.import_module(f"torchls.kernels.dense.on_{name}"))


def eigh(upper: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a symmetric matrix, from its upper triangle.

    On a matrix of low rank, LAPACK's intermediate values can shrink until they underflow. It then
    raises, or returns NaN, and the matrix is factored again in a form where that cannot happen.
    """
    with one_thread():
        with suppress(torch.linalg.LinAlgError):
            values, vectors = torch.linalg.eigh(upper.T)
            # Reading a GPU's result would make the host wait for it.
            if not upper.is_cpu or math.isfinite(values.sum().item() + vectors.sum().item()):
                return values, vectors
        return _shifted_eigh(upper)


def _shifted_eigh(upper: Tensor) -> tuple[Tensor, Tensor]:
    """By way of A / max|A| + I in float64: it has A's eigenvectors, and none of its null space."""
    matrix, limits = upper.triu().double(), torch.finfo(torch.float64)
    size = matrix.abs().max().clamp(min=limits.tiny)
    matrix /= size
    matrix.masked_fill_(matrix.abs() < limits.eps**2, 0)  # far below the result's rounding
    matrix.diagonal().add_(1)
    values, vectors = torch.linalg.eigh(matrix.T)
    return ((values - 1) * size).to(upper.dtype), vectors.to(upper.dtype)


def invert(matrix: Tensor, products: Products) -> Iterator[int]:
    """Replace a positive definite matrix by its inverse, and yield how many rows each step did.

    This is Gauss and Jordan's method in its symmetric form, the sweep operator. It takes as many
    products as inverting a Cholesky factor does, and needs no second matrix.

    Raises:
        torch.linalg.LinAlgError: The matrix is too near singular for its dtype.
    """
    spans = [slice(start, start + _PIVOT_BLOCK) for start in range(0, len(matrix), _PIVOT_BLOCK)]
    for span in spans:
        with one_thread():
            root = torch.linalg.cholesky(matrix[span, span].T.double())
            identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
            inverse_root = torch.linalg.solve_triangular(root, identity, upper=False)
            corner = inverse_root.T @ inverse_root
        columns = torch.cat([matrix[: span.start, span], matrix[span, span.start :].T])
        columns[span] = 0
        products.multiply(columns, inverse_root.T.to(matrix))
        products.subtract_gram(matrix, columns.T)
        products.multiply(columns, inverse_root.to(matrix))
        columns[span] = -corner
        matrix[: span.start, span] = columns[: span.start]
        matrix[span, span.start :] = columns[span.start :].T
        yield len(root)
    for span in spans:
        matrix[span.stop :, span] = matrix[span, span.stop :].T
        corner = matrix[span, span]
        corner.copy_(corner.triu() + corner.triu(1).T)
    matrix.neg_()


@contextmanager
def one_thread() -> Iterator[None]:
    """LAPACK rounds differently for each number of threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
