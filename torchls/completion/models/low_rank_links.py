"""Links between all pairs of items, as a product of two tables."""

from torch import Tensor

from torchls.completion.models.component import Component, lengthened


class LowRankLinks(Component):
    """Item i links to item j by `sources[i] @ targets[j]`. A new item has no links."""

    sources: Tensor
    targets: Tensor

    def __init__(self, sources: Tensor, targets: Tensor) -> None:
        super().__init__({"sources": sources, "targets": targets})

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        shape = num_items, self.sources.shape[1]
        self._require_floats(sources=shape, targets=shape)

    def grow(self, num_users: int, num_items: int) -> None:
        self.sources = lengthened(self.sources, num_items)
        self.targets = lengthened(self.targets, num_items)
