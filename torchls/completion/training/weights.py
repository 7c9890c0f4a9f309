"""How much the training ratings weigh, row by row."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls.data import Ratings
from torchls.data.internal import blocks


class RowWeights(NamedTuple):
    """On the CPU. Without weights, both are the numbers of ratings."""

    sums: Tensor  # float64 [rows]
    counts: Tensor  # int64 [rows]: of the ratings whose weight is not 0

    @classmethod
    def of(cls, train: Ratings, side: Side, length: int) -> "RowWeights":
        """For a model with `length` rows, of which the first are the ratings'."""
        counts = torch.zeros(length, dtype=torch.int64, device="cpu")
        sums = counts.double()
        if train.weights is None:
            own = train.table.counts(side)
            counts[: len(own)] = own
            return cls(counts.double(), counts)
        rows = train.user_rows if side == "user" else train.item_rows
        for block in blocks(len(train)):
            sums.index_add_(0, rows[block], train.weights[block].double())
            counts.index_add_(0, rows[block], (train.weights[block] > 0).long())
        return cls(sums, counts)

    @property
    def typical(self) -> float:
        """The mean of the weights that are not 0."""
        return float(self.sums.numpy().sum()) / int(self.counts.sum())


def total_weight(train: Ratings) -> float:
    weights = train.weights
    return len(train) if weights is None else float(weights.numpy().sum(dtype=np.float64))
