"""Features as numbers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.gram import product
from torchls._core.sparse_rows import SparseRows, row_offsets, sparse_product


class FeatureMatrix(NamedTuple):
    """A row for each id: `dense` and `sparse` side by side."""

    dense: Tensor
    sparse: SparseRows
    groups: np.ndarray  # int64 [all columns], from 0 up: which of them share a penalty

    @classmethod
    def of(cls, dense: Tensor) -> "FeatureMatrix":
        """With all columns in one group."""
        offsets = torch.zeros(len(dense) + 1, dtype=torch.int64, device=dense.device)
        nothing = SparseRows(offsets, offsets[:0].int(), dense.new_zeros(0))
        return cls(dense, nothing, np.zeros(dense.shape[1], dtype=np.int64))

    @property
    def is_dense(self) -> bool:
        return len(self.groups) == self.dense.shape[1]

    def times(self, coefficients: Tensor) -> Tensor:
        width = self.dense.shape[1]
        result = product(self.dense, coefficients[:width])
        return (
            result if self.is_dense else result + sparse_product(self.sparse, coefficients[width:])
        )

    def after(self, leading: Tensor) -> "FeatureMatrix":
        """With these columns in front, as a group of their own."""
        groups = np.append(np.zeros(leading.shape[1], dtype=np.int64), self.groups + 1)
        return FeatureMatrix(
            torch.cat([leading.to(self.dense), self.dense], 1), self.sparse, groups
        )

    def placed(self, rows: Tensor, count: int) -> "FeatureMatrix":
        """`count` rows, of which these ascending ones are its own and the others are zero."""
        lengths = self.sparse.offsets.new_zeros(count).index_copy_(
            0, rows, self.sparse.offsets.diff()
        )
        dense = self.dense.new_zeros(count, self.dense.shape[1]).index_copy_(0, rows, self.dense)
        return FeatureMatrix(dense, self.sparse._replace(offsets=row_offsets(lengths)), self.groups)

    def to(self, like: Tensor) -> "FeatureMatrix":
        offsets, columns = (each.to(like.device) for each in self.sparse[:2])
        sparse = SparseRows(offsets, columns, self.sparse.values.to(like))
        return FeatureMatrix(self.dense.to(like), sparse, self.groups)
