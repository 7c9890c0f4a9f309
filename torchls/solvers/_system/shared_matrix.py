"""Right-hand sides that share a matrix become its columns, so the matrix is never expanded."""

import math
from collections.abc import Sequence

from numpy import broadcast_shapes
from torch import Tensor


class SharedMatrix:
    """Moves into the columns those batch dimensions along which the matrix does not vary."""

    def __init__(self, matrix_batch: Sequence[int], *sides: Tensor) -> None:
        batch = broadcast_shapes(matrix_batch, *(side.shape[:-2] for side in sides))
        padded = [1] * (len(batch) - len(matrix_batch)) + list(matrix_batch)
        self._shared = [dim for dim, size in enumerate(batch) if padded[dim] == 1]
        self._own_sizes = [size for size in padded if size != 1]
        self._column_sizes = [*(batch[dim] for dim in self._shared), sides[0].shape[-1]]
        self._before_columns = list(range(-len(self._shared) - 1, -1))
        self._matrix_batch, self._batch = matrix_batch, batch

    def into_columns(self, tensor: Tensor) -> Tensor:
        """(*batch, rows, k) to (*matrix_batch, rows, many)."""
        moved = tensor.expand(*self._batch, -1, -1).movedim(self._shared, self._before_columns)
        return moved.reshape(*self._matrix_batch, tensor.shape[-2], math.prod(self._column_sizes))

    def into_batch(self, tensor: Tensor) -> Tensor:
        moved = tensor.reshape(*self._own_sizes, tensor.shape[-2], *self._column_sizes)
        return moved.movedim(self._before_columns, self._shared)
