"""Tensors, arrays and data frames in; checked float64 tensors and column names out."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_integer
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
    # The sum needs no temporary, but it can overflow, so the entries have the last word.
    if not tensor.sum().isfinite() and not tensor.isfinite().all():
        where = (~tensor.isfinite()).nonzero()[0].tolist()
        raise NonFiniteError(f"{name} holds NaN or infinity at {where}; drop or fill such entries")
    return tensor


def _from_array(name: str, values: ArrayLike) -> Tensor:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        dtype = np.float32 if array.dtype == np.float32 else np.float64
        array = array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not a dense array of real numbers ({error}); "
            "encode categories as 0/1 columns, and drop or fill missing values"
        ) from None
    if np.ma.is_masked(values):
        raise NonFiniteError(f"{name} has masked entries; drop or fill them")
    is_shareable = array.flags.writeable and min(array.strides, default=0) >= 0
    return torch.from_numpy(array if is_shareable else array.copy())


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
    is_number = isinstance(value, numbers.Real) or (isinstance(value, Tensor) and value.ndim == 0)
    if not (is_number and 0 <= value < math.inf and (or_zero or value > 0)):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, numbers.Real) and 0 < alpha < 1):
        raise InputError(f"alpha must be between 0 and 1 (0.05 for 95%), not {alpha!r}")


def check_aligned(X: ArrayLike, **others: ArrayLike) -> None:
    """Rows are matched by position, which would be a misreading if pandas indexes differ."""
    for name, other in others.items():
        are_pandas = hasattr(X, "iloc") and hasattr(other, "iloc")
        if are_pandas and len(X) == len(other) and not X.index.equals(other.index):
            raise ShapeError(f"X and {name} have different indexes; use {name}.loc[X.index]")


def seeded(seed: int) -> torch.Generator:
    """A CPU generator, so that a seed gives the same draws for every device."""
    check_integer("seed", seed, 0, 2**63 - 1)
    return torch.Generator().manual_seed(int(seed))


def frame_names(X: ArrayLike) -> tuple[str, ...] | None:
    """The column names of a pandas, Polars or Arrow table, or the name of a series."""
    name = getattr(X, "name", None)
    return _column_labels(X) or ((name,) if isinstance(name, str) else None)


def _column_labels(X: ArrayLike) -> tuple[str, ...] | None:
    for attribute in ("column_names", "columns"):
        if hasattr(type(X), attribute):  # not X itself: pandas passes off data as attributes
            return tuple(map(str, getattr(X, attribute)))
    return None


@dataclasses.dataclass(frozen=True)
class Columns:
    """What a fit remembers of X, to label its results and to read new rows."""

    names: tuple[str, ...]
    from_frame: bool
    dtype: torch.dtype
    device: torch.device

    def read(self, X: ArrayLike) -> Tensor:
        """New rows (m, p) in float64. A frame's columns are matched by name."""
        rows = as_matrix("X", self._by_name(X) if self.from_frame else X, self.device).double()
        if rows.shape[1] == 1 < len(self.names) and np.ndim(X) == 1:
            rows = rows.mT
        if rows.shape[1] != len(self.names):
            raise ShapeError(f"X must have {len(self.names)} columns, not {rows.shape[1]}")
        return rows

    def _by_name(self, X: ArrayLike) -> ArrayLike:
        is_pandas = hasattr(X, "iloc")
        if is_pandas and X.ndim == 1 and set(self.names) <= set(map(str, X.index)):
            X = X.to_frame().T  # one row of a frame
        given = _column_labels(X)
        if given is None or given == self.names:
            return X
        if missing := [name for name in self.names if name not in given]:
            raise ShapeError(f"X lacks the fitted columns {missing}; it has {list(given)}")
        if not is_pandas:
            return X.select(list(self.names))
        return X.iloc[:, [given.index(name) for name in self.names]]

    def find(self, column: str | int) -> int:
        if isinstance(column, str):
            if self.names.count(column) != 1:
                raise InputError(f"{column!r} must name one of the columns {list(self.names)}")
            return self.names.index(column)
        check_integer("a column position", column, 0, len(self.names) - 1)
        return column

    def find_all(self, columns: Sequence[str | int] | str | int) -> list[int]:
        several = [columns] if isinstance(columns, str | int) else columns
        return [self.find(column) for column in several]

    def take(self, positions: Sequence[int]) -> "Columns":
        return dataclasses.replace(self, names=tuple(self.names[j] for j in positions))


def read_design(X: ArrayLike) -> tuple[Tensor, Columns]:
    """X (n, p) in float64, and its columns. Unnamed ones become const, x1, x2, ..."""
    matrix = as_matrix("X", X)
    names = frame_names(X)
    columns = Columns(names or _default_names(matrix), bool(names), matrix.dtype, matrix.device)
    return matrix.double(), columns


def read_data(X: ArrayLike, y: ArrayLike) -> tuple[Tensor, Tensor, Columns]:
    matrix, columns = read_design(X)
    response = as_vector("y", y, len(matrix), matrix).clone()
    check_aligned(X, y=y)
    return matrix, response, columns


def constant_column(X: Tensor) -> int | None:
    """The position of the first column that repeats one nonzero value."""
    head = X[:100]  # rules out nearly every column, and spares a pass over a large X
    candidates = ((head == X[0]).all(0) & (X[0] != 0)).nonzero().flatten().tolist()
    return next((j for j in candidates if (X[:, j] == X[0, j]).all()), None)


def _default_names(X: Tensor) -> tuple[str, ...]:
    constant = constant_column(X)
    names = [f"x{j + 1}" for j in range(X.shape[1] - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return tuple(names)


def add_constant(X: ArrayLike) -> ArrayLike:
    """X with a column of ones in front, for an intercept. No fit adds one by itself.

    The column is always added, so that one new row is treated as the training rows were.

    Shape:
        (n, p) or (n,) to (n, p + 1). A pandas frame or series gives a frame whose new column is
        "const"; anything else gives a tensor.
    """
    if hasattr(X, "iloc"):
        frame = X.to_frame() if X.ndim == 1 else X.copy()
        if "const" in frame.columns:
            raise InputError("X already has a column named 'const'; use X as it is")
        frame.insert(0, "const", np.ones(len(frame), dtype=np.float32))
        return frame
    return torch.nn.functional.pad(as_matrix("X", X), (1, 0), value=1.0)
