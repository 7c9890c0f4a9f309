"""Arguments as checked tensors and numbers."""

import numbers
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls.errors import InputError, NonFiniteError, ShapeError

# A tensor, NumPy array, nested list, series or data frame. The frame libraries are optional.
ArrayLike: TypeAlias = Any


def as_tensor(name: str, values: ArrayLike, device: torch.device | None = None) -> Tensor:
    """`values` as a finite dense tensor: float32 if they were, otherwise float64."""
    tensor = values if isinstance(values, Tensor) else _from_array(name, values).to(device)
    if device is not None and tensor.device != device:
        raise InputError(f"{name} is on {tensor.device}, not {device}; move it with .to()")
    if tensor.is_complex() or tensor.layout != torch.strided:
        raise InputError(f"{name} must be real and dense; convert it with .real or .to_dense()")
    if tensor.dtype != torch.float32:
        tensor = tensor.double()
    # A sum is quick in any layout, but it can overflow, so the entries have the last word.
    if not tensor.sum().isfinite() and not tensor.isfinite().all():
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        labels = column_labels(values)
        column = f", in the column {labels[where[1]]!r}" if labels else ""
        raise NonFiniteError(
            f"{name} holds NaN or infinity at {where}{column}; drop or fill such entries"
        )
    return tensor


def _from_array(name: str, values: ArrayLike) -> Tensor:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        array = array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        _check_columns(name, values)
        raise InputError(
            f"{name} is not a dense array of real numbers ({error}); "
            "encode categories as 0/1 columns, and drop or fill missing values"
        ) from None
    if np.ma.is_masked(values):
        raise NonFiniteError(f"{name} has masked entries; drop or fill them")
    is_shareable = array.flags.writeable and min(array.strides, default=0) >= 0
    return torch.from_numpy(array if is_shareable else array.copy())


def _check_columns(name: str, table: ArrayLike) -> None:
    """Say which columns keep a table from being read as numbers."""
    refused = []
    for place, label in enumerate(column_labels(table) or ()):
        column = table.iloc[:, place] if hasattr(table, "iloc") else table[label]
        refuse_gaps(f"the column {label!r} of {name}", column)
        try:
            _from_array(label, column)
        except InputError:
            refused.append(label)
    if refused:
        raise InputError(
            f"the columns {refused} of {name} are not real numbers; encode categories as 0/1 "
            "columns, which formula= does for ols and glm, and dates as numbers"
        ) from None


def as_matrix(name: str, values: ArrayLike, device: torch.device | None = None) -> Tensor:
    """(n, p), with a vector read as one column."""
    matrix = as_tensor(name, values, device)
    if matrix.ndim not in (1, 2) or matrix.numel() == 0:
        raise ShapeError(f"{name} must have shape (n, p), not empty; it has {tuple(matrix.shape)}")
    return matrix.reshape(len(matrix), -1)


def as_vector(
    name: str, values: ArrayLike, size: int, like: Tensor, *, broadcast: bool = False
) -> Tensor:
    """(size,) in the dtype and on the device of `like`. `broadcast` admits a lone number."""
    vector = as_tensor(name, values, like.device).to(like.dtype)
    if broadcast and vector.ndim == 0:
        return vector.expand(size)
    if vector.shape not in ((size,), (size, 1)):
        raise ShapeError(f"{name} must have shape ({size},), not {tuple(vector.shape)}")
    return vector.reshape(size)


def as_weights(weights: ArrayLike | None, size: int, like: Tensor) -> Tensor:
    """Positive weights (size,), ones by default."""
    vector = as_vector("weights", 1 if weights is None else weights, size, like, broadcast=True)
    require(vector > 0, "weights must be positive", "leave out rows that should not count")
    return vector


def require(holds: Tensor, rule: str, remedy: str) -> None:
    """Raise `InputError` at the first row where `holds` is false."""
    if not holds.all():
        row = int((~torch.atleast_1d(holds)).nonzero()[0, 0])
        raise InputError(f"{rule}, which fails at row {row}; {remedy}")


def check_positive(name: str, value: float | Tensor, *, or_zero: bool = False) -> None:
    """Results are 0-d tensors, so those count as numbers."""
    number = value.item() if isinstance(value, Tensor) and value.ndim == 0 else value
    check_number(name, number, positive=not or_zero)


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, numbers.Real) and 0 < alpha < 1):
        raise InputError(f"alpha must be between 0 and 1 (0.05 for 95%), not {alpha!r}")


def column_labels(X: ArrayLike) -> tuple[str, ...] | None:
    for attribute in ("column_names", "columns"):
        if hasattr(type(X), attribute):  # not X itself: pandas passes off data as attributes
            return tuple(map(str, getattr(X, attribute)))
    return None


def find_gaps(values: ArrayLike) -> np.ndarray:
    """Whether each row holds NaN, None or any other mark of a missing value."""
    if isinstance(values, Tensor):
        gaps = values.isnan().to_dense().numpy(force=True)
    elif hasattr(values, "isna"):
        gaps = np.asarray(values.isna())
    else:
        # As objects, or NaN in a list of strings would become one.
        array = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        gaps = np.vectorize(_is_gap, [bool])(array) if array.dtype == object else array != array
        gaps = gaps | np.ma.getmask(values)
    return np.asarray(gaps.any(axis=tuple(range(1, gaps.ndim))))


def refuse_gaps(name: str, values: ArrayLike) -> None:
    if len(rows := np.flatnonzero(find_gaps(values))):
        raise NonFiniteError(f"{name} lacks a value at row {rows[0]}; drop or fill it") from None


def _is_gap(value: object) -> bool:
    is_nan = isinstance(value, numbers.Number) and value != value
    return is_nan or type(value).__name__ in ("NoneType", "NAType", "NaTType")
