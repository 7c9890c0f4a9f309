"""Adds rows to a table in amortized constant time, as a list does."""

from typing import TypeVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

Table = TypeVar("Table", np.ndarray, Tensor)

# Allocations with room to spare, by the address and shape of the table that fills them so far.
# Only that table may grow into the room, and only once.
_ALLOCATIONS: WeakValueDictionary[tuple[object, ...], np.ndarray] = WeakValueDictionary()


def appended(table: Table, rows: Table) -> Table:
    """The concatenation, in the table's dtype. It may share its first rows' memory with `table`."""
    if isinstance(table, np.ndarray):
        return _appended(table, rows)
    if not table.is_cpu or table.dtype == torch.bfloat16:  # which NumPy cannot hold
        return torch.cat([table, rows.to(table)])
    return torch.from_numpy(_appended(table.numpy(), rows.to(table).numpy()))


def _appended(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if len(rows) == 0:
        return table
    length = len(table) + len(rows)
    allocation = _ALLOCATIONS.pop(_key(table), None)
    if allocation is None or len(allocation) < length:
        allocation = _allocate((length + length // 8, *table.shape[1:]), table)
        allocation[: len(table)] = table
    allocation[len(table) : length] = rows
    _ALLOCATIONS[_key(allocation[:length])] = allocation
    return allocation[:length]


def _key(table: np.ndarray) -> tuple[object, ...]:
    return table.ctypes.data, table.shape, table.strides, table.dtype


def _allocate(shape: tuple[int, ...], like: np.ndarray) -> np.ndarray:
    if like.dtype == object:
        return np.empty(shape, object)
    # torch aligns to cache lines, which the kernels' vector loads gain from.
    return torch.from_numpy(np.empty(0, like.dtype)).new_empty(shape).numpy()
