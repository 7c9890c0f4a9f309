"""Ratings as training reads them: by user and by item, with no sort done twice."""

from functools import cached_property

from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.data._ratings import Ratings
from torchls.data._summary import Summary


class TrainingView(Ratings):
    """Shares the ratings' memory, and remembers their grouping by user for as long as it lives.

    Each item's users ascend, which lets the kernels share cached factors between items.
    """

    def __init__(self, ratings: Ratings) -> None:
        vars(self).update(vars(ratings))

    @cached_property
    def _by_user(self) -> SparseRows:
        return super()._grouped("user")

    @cached_property
    def _known_summary(self) -> Summary:
        return super()._summary()

    def _summary(self) -> Summary:
        return self._known_summary

    def _grouped(self, side: Side) -> SparseRows:
        if side == "user":
            return self._by_user
        by_user, weights = self._by_user, self._by_user.weights
        weights = None if weights is None else self._by_item(weights).values
        return self._by_item(by_user.values)._replace(weights=weights)

    def _by_item(self, entries: Tensor) -> SparseRows:
        import scipy.sparse

        parts = entries.numpy(), self._by_user.columns.numpy(), self._by_user.offsets.numpy()
        # Unlike csr_array, csr_matrix narrows the offsets instead of widening the columns.
        matrix = scipy.sparse.csr_matrix(parts, (self.num_users, self.num_items))
        return SparseRows.of(matrix.tocsc())
