"""Ratings as training reads them: by user and by item, with no sort done twice."""

from functools import cached_property

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.data._ratings import Ratings, Summary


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
        import scipy.sparse

        offsets, columns, values = (tensor.numpy() for tensor in self._by_user[:3])
        shape = self.num_users, self.num_items
        # Unlike csr_array, csr_matrix narrows the offsets instead of widening the columns.
        return SparseRows.of(scipy.sparse.csr_matrix((values, columns, offsets), shape).tocsc())
