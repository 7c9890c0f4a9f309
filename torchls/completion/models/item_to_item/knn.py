"""The model that `ItemKNN` trains."""

from typing import Any, Self

from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.parts import Sizes
from torchls.completion.models.parts.neighbors import Neighbors
from torchls.completion.models.recommender import Recommender
from torchls.kernels.top_k import Scores


class NeighborModel(Recommender, kind="neighbors"):
    """Scores from a sparse matrix of links between items, which is in its buffers."""

    def __init__(self, num_users: int, neighbors: Neighbors) -> None:
        super().__init__(num_users, len(neighbors.item_sizes))
        self._rule = neighbors.rule
        self._hold(neighbors)

    def extra_repr(self) -> str:
        links = len(self._neighbors.columns)
        return f"num_users={self.num_users}, num_items={self.num_items}, links={links}"

    @property
    def _neighbors(self) -> Neighbors:
        return Neighbors(**self._buffers, rule=self._rule)  # type: ignore[arg-type]

    def _hold(self, neighbors: Neighbors) -> None:
        for name, tensor in neighbors.tensors().items():
            self.register_buffer(name, tensor)

    def _basket_scores(self, baskets: SparseRows) -> Scores:
        return self._neighbors.scores(baskets)

    def _make_room(self, num_users: int, num_items: int) -> None:
        self._hold(self._neighbors.grown(num_users, num_items))

    def _solve(self, side: Side, numbers: Tensor, rows: SparseRows) -> None:
        if side == "item":
            self._hold(self._neighbors.relinked(self._seen, numbers, rows))

    def _stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return self._neighbors.stored()

    @classmethod
    def _restored(
        cls, num_users: int, num_items: int, tensors: dict[str, Tensor], info: dict[str, Any]
    ) -> Self:
        sizes = Sizes(num_users, num_items, rank=0, biases=False)
        return cls(num_users, Neighbors.restored(sizes, tensors, info))
