"""The design X, and the names of its columns."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls.errors import InputError, ShapeError
from torchls.stats._reading.arrays import ArrayLike, as_matrix, as_vector, column_labels
from torchls.stats._reading.formula import Encoding


def check_aligned(X: ArrayLike, by_row: dict[str, ArrayLike]) -> None:
    """Rows are matched by position, which would be a misreading if pandas indexes differ."""
    for name, other in by_row.items():
        are_pandas = hasattr(X, "iloc") and hasattr(other, "iloc")
        if are_pandas and len(X) == len(other) and not X.index.equals(other.index):
            raise ShapeError(f"X and {name} have different indexes; use {name}.loc[X.index]")


def frame_names(X: ArrayLike) -> tuple[str, ...] | None:
    """The column names of a pandas, Polars or Arrow table, or the name of a series."""
    name = getattr(X, "name", None)
    return column_labels(X) or ((name,) if isinstance(name, str) else None)


@dataclasses.dataclass(frozen=True)
class Columns:
    """What a fit remembers of X, to label its results and to read new rows."""

    names: tuple[str, ...]
    from_frame: bool
    dtype: torch.dtype
    device: torch.device
    encoding: Encoding | None = None  # of a formula

    def read(self, X: ArrayLike, **by_row: ArrayLike) -> Tensor:
        """New rows (m, p) in float64. A frame's columns are matched by name."""
        check_aligned(X, by_row)
        X = X if self.encoding is None else self.encoding.design(X)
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
        given = column_labels(X)
        if given is None or given == self.names:
            return X
        if missing := [name for name in self.names if name not in given]:
            raise ShapeError(f"X lacks the fitted columns {missing}; it has {list(given)}")
        if not is_pandas:
            return X.select(list(self.names))
        return X.iloc[:, [given.index(name) for name in self.names]]

    def find_all(self, columns: Sequence[str | int] | str | int) -> list[int]:
        """The positions of columns given by name or position."""
        several = [columns] if isinstance(columns, str | int) else list(columns)
        for column in several:
            if not isinstance(column, str):
                check_integer("a column position", column, 0, len(self.names) - 1)
            elif self.names.count(column) != 1:
                raise InputError(f"{column!r} must name one of the columns {list(self.names)}")
        return [self.names.index(each) if isinstance(each, str) else each for each in several]

    def take(self, positions: Sequence[int]) -> "Columns":
        return dataclasses.replace(self, names=tuple(self.names[j] for j in positions))


class OnColumns:
    """A result with a coefficient for each column of X."""

    _columns: Columns

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the p columns."""
        return self._columns.names

    @property
    def named_params(self) -> dict[str, Tensor]:
        """Each column's name with its part of `params`."""
        params = self.params  # type: ignore[attr-defined]
        return dict(zip(self.names, params[self._columns.find_all(self.names)], strict=True))

    def _cast(self, values: Tensor) -> Tensor:
        return values.to(self._columns.dtype)


def read_design(X: ArrayLike, **by_row: ArrayLike) -> tuple[Tensor, Columns]:
    """X (n, p) in float64, and its columns. Unnamed ones become const, x1, x2, ..."""
    check_aligned(X, by_row)
    matrix = as_matrix("X", X)
    names = frame_names(X)
    columns = Columns(names or _default_names(matrix), bool(names), matrix.dtype, matrix.device)
    return matrix.double(), columns


def read_data(X: ArrayLike, y: ArrayLike, **by_row: ArrayLike) -> tuple[Tensor, Tensor, Columns]:
    matrix, columns = read_design(X, y=y, **by_row)
    return matrix, as_vector("y", y, len(matrix), matrix).clone(), columns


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
