"""The one operation behind the neighbour term, ItemKNN and EASE."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows, row_sums


class Paths(NamedTuple):
    """From a source item through a user to an item. Source s and item j have the link

        sum over users u of sources[s, u] * user_scales[u] * users[u, j].

    A matrix's entries are its `weights`, or 1 without them; its values do not count. All is on
    the CPU, and nothing is negative.
    """

    sources: SparseRows  # [sources, users]
    users: SparseRows  # [users, items]
    user_scales: Tensor  # [users], in the dtype of the links
    num_items: int

    def narrow(self, start: int, stop: int) -> "Paths":
        """Of some sources, whose offsets then do not start at 0."""
        offsets = self.sources.offsets[start : stop + 1]
        return self._replace(sources=self.sources._replace(offsets=offsets))

    def counts(self) -> Tensor:
        """Each source's number of paths."""
        return row_sums(self.sources._replace(weights=None), self.users.offsets.diff()).long()


def as_scipy(rows: SparseRows, num_columns: int, dtype: torch.dtype) -> Any:
    """The matrix of the weights. Unlike csr_array, csr_matrix does not widen the columns."""
    import scipy.sparse

    span = slice(int(rows.offsets[0]), int(rows.offsets[-1]))
    columns = rows.columns[span]
    weights = torch.ones_like(columns, dtype=dtype) if rows.weights is None else rows.weights[span]
    arrays = weights.to(dtype).numpy(), columns.numpy(), (rows.offsets - span.start).numpy()
    return scipy.sparse.csr_matrix(arrays, (len(rows.offsets) - 1, num_columns))


def of_scipy(matrix: Any) -> SparseRows:
    """Undoes `as_scipy`."""
    rows = SparseRows.of(matrix)
    return rows._replace(weights=rows.values)
