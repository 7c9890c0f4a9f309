"""The observed entries of dense and sparse matrices."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import MAX_ROWS
from torchls.data._converting.arrays import as_array, as_values
from torchls.data._converting.names import usual_role
from torchls.data._ids import Ids
from torchls.data._report import warn
from torchls.errors import DataError, InputError, NonFiniteError, ShapeError


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]


def labelled_matrix(frame: Any) -> tuple[np.ndarray, Any, Any]:
    """A pandas frame's numbers, with NaN for its gaps, and the labels of its users and items."""
    while frame.columns.nlevels > 1 and frame.columns.get_level_values(0).nunique() == 1:
        frame = frame.droplevel(0, axis=1)  # the name of a pivot table's values
    rows, columns = (usual_role(str(axis.name)) for axis in frame.axes)
    if (rows == "item" and columns != "item") or (columns == "user" and rows != "user"):
        frame = frame.T
    if (matrix := frame.to_numpy()).dtype == object:
        matrix = np.where(frame.isna(), np.nan, matrix)
    return matrix, *frame.axes


def ids_of_labels(labels: Any, side: str) -> Ids:
    try:
        return Ids(labels)
    except InputError as error:
        warn(f"the {side}s are numbered from 0, since their labels cannot be ids: {error}")
        return Ids.range(len(labels))


def dense_entries(matrix: Any, mask: Any) -> Entries:
    if isinstance(matrix, np.ma.MaskedArray):
        matrix = np.where(np.ma.getmaskarray(matrix), np.nan, matrix.data)
    try:
        array = as_array(matrix)
        if array.dtype.kind not in "fc" or not hasattr(matrix, "__array__"):
            array = array.astype(np.float32)
    except (TypeError, ValueError) as error:
        raise DataError(f"from_dense needs a dense matrix of numbers: {error}") from None
    _check_shape(array.shape)
    observed = ~np.isnan(array)
    if mask is not None:
        marks = as_array(mask)
        if marks.shape != array.shape:
            raise ShapeError(f"mask has shape {list(marks.shape)}, the matrix {list(array.shape)}")
        if not np.isin(marks, (0, 1)).all():
            raise InputError("mask must hold only True (observed) and False, or 1 and 0")
        observed &= marks.astype(bool)
    rows, columns = np.nonzero(observed)
    return _checked(rows, columns, array[observed], array.shape)


def sparse_entries(matrix: Any) -> Entries:
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        _check_shape(matrix.shape)
        merged = matrix.detach().cpu().to_sparse_coo().coalesce()
        if merged.dense_dim():
            raise ShapeError("from_sparse needs a tensor that is sparse in both dimensions")
        rows, columns = merged.indices().numpy()
        return _checked(rows, columns, as_array(merged.values()), matrix.shape)
    if hasattr(matrix, "tocoo"):
        _check_shape(matrix.shape)
        entries = matrix.tocoo(copy=True).tocsr().tocoo()  # by way of CSR, which adds up repeats
        return _checked(entries.row, entries.col, entries.data, matrix.shape)
    raise InputError(
        f"from_sparse needs a sparse torch or SciPy matrix, not a {type(matrix).__name__}; "
        "use from_dense for a dense one"
    )


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or max(shape) > MAX_ROWS:
        raise ShapeError(
            f"the matrix must be [users, items], each at most {MAX_ROWS:,}, not {list(shape)}"
        )


def _checked(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Any) -> Entries:
    if not np.isfinite(values).all():
        first = np.isfinite(values).argmin()
        raise NonFiniteError(
            f"the matrix holds {values[first]} at row {rows[first]}, column {columns[first]}; "
            "ratings must be finite, so leave that entry out"
        )
    return Entries(
        rows.astype(np.int32), columns.astype(np.int32), as_values(values), (shape[0], shape[1])
    )
