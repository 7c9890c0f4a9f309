"""The scorer of what a user has had before."""

from typing import Self

from torch import Tensor

from torchls._core.sparse_rows import identity_rows
from torchls.completion.models.scorer import SparseLinks


class Repeats(SparseLinks):
    """Links each item to itself, so that the user's own items score."""

    @classmethod
    def of(cls, num_items: int, like: Tensor) -> Self:
        return cls(*identity_rows(num_items, like.dtype)[:3]).to(like.device)

    def grow(self, num_users: int, num_items: int) -> None:
        if num_items > len(self.columns):
            self.bounds, self.columns, self.strengths = self.of(num_items, self.strengths).buffers()
