"""Cosine similarities between two users or two items."""

import numpy as np
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.history import History

_SHRINKAGE = 10  # a row with n interactions keeps n / (n + this) of its cosine


def unit_factors(factors: Tensor, counts: Tensor | None = None) -> Tensor:
    """Factors of length 1. Given their `counts` of interactions, they are shrunk as well."""
    # Squares of the factors that the penalty has all but erased would underflow.
    largest = factors.abs().amax(dim=1, keepdim=True)
    directions = factors / largest.masked_fill_(largest == 0, 1)
    lengths = directions.norm(dim=1, keepdim=True).clamp_(min=1)
    if counts is not None and counts.any():
        lengths *= (1 + _SHRINKAGE / counts.clamp(min=1)).to(lengths).unsqueeze(1)
    return directions.div_(lengths)


def unit_indicators(history: History, side: Side) -> tuple[SparseRows, SparseRows]:
    """The side's rows of the binary matrix of seen pairs, at length 1, and their transpose."""
    import scipy.sparse

    shape = history.num_users, len(history.item_counts)
    matrix = scipy.sparse.csr_matrix(shape, dtype=np.float32)
    for table in (history.ratings, history.excluded):
        offsets, columns = table.whole(history.num_users)
        ones = np.ones(offsets[-1], np.float32)
        matrix += scipy.sparse.csr_matrix((ones, columns["item_rows"], offsets), shape, copy=True)
    matrix.sum_duplicates()
    matrix = matrix.T.tocsr() if side == "item" else matrix
    lengths = np.diff(matrix.indptr)
    matrix.data[:] = lengths.repeat(lengths) ** -0.5
    return SparseRows.of(matrix), SparseRows.of(matrix.T.tocsr())
