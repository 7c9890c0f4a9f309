"""Links between all pairs of items, as a product of two tables."""

import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, row_sums, sparse_product
from torchls.completion.models import clicks
from torchls.completion.models.component import Component, lengthened
from torchls.completion.models.fold_in import Transaction
from torchls.completion.models.history import History


class LowRankLinks(Component):
    """Item i links to item j by `sources[i] @ targets[j]`."""

    sources: Tensor
    targets: Tensor

    def __init__(self, sources: Tensor, targets: Tensor) -> None:
        super().__init__({"sources": sources, "targets": targets})

    def fold_in(
        self, side: Side, indices: Tensor, rows: SparseRows, history: History, change: Transaction
    ) -> None:
        """A new item takes the mean of the rows of its users' other items."""
        if side == "user" or history.trained_items[indices.numpy()].all():
            return
        own, users = clicks.around_items(history, indices, rows)
        together = SparseRows.of((own @ users).multiply(history.trained_items).tocsr())
        sizes = row_sums(together._replace(weights=together.values)).clamp(min=1e-30)
        is_new = torch.from_numpy(~history.trained_items)[indices]
        for table in (self.sources, self.targets):
            parts = together.offsets.to(table.device), together.columns.to(table.device)
            sums = sparse_product(SparseRows(*parts, together.values.to(table)), table)
            change.write(table, indices[is_new], (sums / sizes.to(table)[:, None])[is_new])

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        shape = num_items, self.sources.shape[1]
        self._require_floats(sources=shape, targets=shape)

    def grow(self, num_users: int, num_items: int) -> None:
        self.sources = lengthened(self.sources, num_items)
        self.targets = lengthened(self.targets, num_items)
