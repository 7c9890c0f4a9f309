"""Bringing the arguments of a least-squares function to one dtype and one layout."""

import functools
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.tensor_checks import (
    broadcast_batch,
    check_finite,
    check_matrices,
    check_tensors,
    check_vectors,
    refuse,
    same_shape,
)
from torchls.errors import InputError, NonFiniteError, ShapeError


def promote(**tensors: Any) -> list[Any]:
    """The tensors in their common dtype, at least float32. None stays None."""
    dtypes = [tensor.dtype for tensor in tensors.values() if _is_real(tensor)]
    dtype = functools.reduce(torch.promote_types, dtypes, torch.bool)
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    dtype = torch.promote_types(dtype, torch.float32)
    promoted = {name: _cast(tensor, dtype) for name, tensor in tensors.items()}
    check_tensors(**promoted)
    return list(promoted.values())


def like(name: str, tensor: Tensor, A: Tensor) -> Tensor:
    """A dense `tensor` in the dtype of A, whose device it must share."""
    if tensor is None:
        raise InputError(f"{name} must be a tensor, not None")
    tensor = _cast(tensor, A.dtype)
    check_tensors(**{"A": A, name: tensor})
    if tensor.layout != torch.strided:
        raise InputError(f"{name} is sparse, but a dense tensor is needed; use .to_dense()")
    return tensor


class Columns(NamedTuple):
    """A right-hand side as a matrix (*, n, k), and whether the caller gave a vector."""

    matrix: Tensor
    is_vector: bool

    def shaped_alike(self, result: Tensor) -> Tensor:
        return result.squeeze(-1) if self.is_vector else result


def as_columns(name: str, b: Tensor, shape: tuple[int, ...], check: bool) -> Columns:
    """Read b as `torch.linalg.lstsq` does, for a matrix of shape (*, n, p).

    It is a vector if it has one dimension or the shape (*, n); otherwise it is (*, n, k).
    """
    if not isinstance(b, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(b).__name__}")
    rows = shape[-2]
    is_vector = b.ndim == 1 or same_shape(b.shape, shape[:-1])
    matrix = b.unsqueeze(-1) if is_vector else b
    if matrix.ndim < 2 or matrix.shape[-2] != rows:
        raise ShapeError(
            f"{name} has shape {tuple(b.shape)}, but needs {rows} rows: pass a vector of shape "
            f"{tuple(shape[:-1])} or a matrix of shape (*, {rows}, k)"
        )
    broadcast_batch(**{"A": shape[:-2], name: matrix.shape[:-2]})
    if check:
        check_finite(name, matrix)
    return Columns(matrix, is_vector)


def dense_problem(A: Tensor, b: Tensor, check: bool, **matrices: Tensor | None) -> tuple[Any, ...]:
    """Checked A, b as `Columns`, and further batches of matrices or None, all in one dtype."""
    A, b, *others = promote(A=A, b=b, **matrices)
    named = zip(matrices, others, strict=True)
    given = {"A": A} | {name: matrix for name, matrix in named if matrix is not None}
    check_matrices(check, **given)
    columns = as_columns("b", like("b", b, A), A.shape, check)
    batches = {name: matrix.shape[:-2] for name, matrix in given.items()}
    broadcast_batch(**batches, b=columns.matrix.shape[:-2])
    return A, columns, *others


def unmistakable(matrix: Tensor, A: Tensor) -> Tensor:
    """`matrix` with enough dimensions that `as_columns` cannot take it for a batch of vectors."""
    return matrix[(None,) * (len(A.shape) - matrix.ndim)]


def companion_columns(name: str, side: Tensor | None, A: Tensor, b: Columns, check: bool) -> Tensor:
    """A second right-hand side, read against A, with as many columns as b. None gives zeros."""
    count = b.matrix.shape[-1]
    if side is None:
        return A.new_zeros(A.shape[-2], count)
    matrix = as_columns(name, like(name, side, A), A.shape, check).matrix
    if matrix.shape[-1] not in (1, count):
        raise ShapeError(f"{name} has {matrix.shape[-1]} columns, but b has {count}")
    broadcast_batch(**{"b": b.matrix.shape[:-2], name: matrix.shape[:-2]})
    return matrix.expand(*matrix.shape[:-1], count)


def like_solution(name: str, values: Tensor, A: Tensor, b: Columns) -> Tensor:
    """`values`, which broadcast against the solution as the caller sees it, as (*, p, k)."""
    values = like(name, values, A)
    matrix = values.unsqueeze(-1) if b.is_vector or values.ndim == 1 else values
    unknowns, count = A.shape[-1], b.matrix.shape[-1]
    if matrix.ndim < 2 or matrix.shape[-2] != unknowns or matrix.shape[-1] not in (1, count):
        wanted = f"(*, {unknowns})" if b.is_vector else f"({unknowns},) or (*, {unknowns}, {count})"
        raise ShapeError(
            f"{name} must have the solution's shape, {wanted}, not {tuple(values.shape)}"
        )
    broadcast_batch(**{"A": A.shape[:-2], "b": b.matrix.shape[:-2], name: matrix.shape[:-2]})
    return matrix.expand(*matrix.shape[:-1], count)


def as_start(start: Tensor, A: Tensor, b: Columns, check: bool) -> Tensor:
    start = like_solution("start", start, A, b).detach()
    if check:
        check_finite("start", start)
    return start


def as_scalars(
    name: str, value: float | Tensor, A: Tensor, check: bool, *, positive: bool = False
) -> Tensor:
    """A number, or a tensor of one for each batch member, in shape (*, 1, 1); never negative."""
    if not isinstance(value, Tensor):
        check_number(name, value, positive=positive)
        if value > torch.finfo(A.dtype).max:
            raise NonFiniteError(f"{name} = {value} overflows {A.dtype}; use float64")
        return torch.full((1, 1), float(value), dtype=A.dtype, device=A.device)
    value = like(name, value.to(A.device) if value.ndim == 0 else value, A)
    broadcast_batch(**{"A": A.shape[:-2], name: value.shape})
    if check:
        check_finite(name, value, dims=0)
        bad, wanted = (value <= 0, "above 0") if positive else (value < 0, "at least 0")
        refuse(bad, InputError, f"{name} must be {wanted}", "learn its logarithm to keep it so")
    return value[..., None, None]


def as_ridge(ridge: float | Tensor, A: Tensor, check: bool) -> Tensor | None:
    """`ridge` in shape (*, 1, 1), or None for the plain number 0."""
    if isinstance(ridge, numbers.Real) and ridge == 0:
        return None
    return as_scalars("ridge", ridge, A, check)


def as_weights(weights: Tensor, A: Tensor, check: bool) -> Tensor:
    """`weights` (*, n) as a column (*, n, 1)."""
    weights = like("weights", weights, A)
    check_vectors("A", A, check, weights=(weights, A.shape[-2]))
    if check:
        remedy = "they multiply squared residuals, so use 0 to leave a row out"
        refuse((weights < 0).any(-1), InputError, "weights are negative", remedy)
    return weights.unsqueeze(-1)


def row_multipliers(weights: Tensor) -> Tensor:
    """The square roots of `weights`, with derivative 0 instead of infinity at 0."""
    zero = weights == 0
    return weights.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def weighted_rows(A: Tensor, b: Tensor, weights: Tensor, check: bool) -> tuple[Tensor, Tensor]:
    """A and the matrix b with `weights` moved into their rows."""
    multipliers = row_multipliers(as_weights(weights, A, check))
    broadcast_batch(weights=multipliers.shape[:-2], b=b.shape[:-2])
    return multipliers * A, multipliers * b


def _is_real(value: object) -> bool:
    return isinstance(value, Tensor) and not value.is_complex()


def _cast(value: Any, dtype: torch.dtype) -> Any:
    """Anything but a real tensor passes unchanged, for `check_tensors` to refuse by name."""
    return value.to(dtype) if _is_real(value) else value
