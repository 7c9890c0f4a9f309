"""What a model has learned from the features of its users or of its items."""

from typing import Any

from torch import Tensor

from torchls._core.checks import check_choice
from torchls._core.sides import SIDES, Side
from torchls.completion.models.component import Component, lengthened
from torchls.data.internal import Encoding, Features


class SideFeatures(Component):
    """Two linear maps from features: to a row's prior mean, and to its cold-start embedding.

    The penalty draws a row with ratings towards the first, its center. A row without is the second.
    """

    to_centers: Tensor  # [features, 1 + rank]
    to_cold_start: Tensor  # [1 + features, 1 + rank]: the intercepts come first
    centers: Tensor  # [rows, 1 + rank]

    def __init__(
        self,
        side: Side,
        columns: list[dict[str, Any]],
        to_centers: Tensor,
        to_cold_start: Tensor,
        centers: Tensor,
    ) -> None:
        maps = {"to_centers": to_centers, "to_cold_start": to_cold_start}
        super().__init__(maps | {"centers": centers}, side=side, columns=columns)

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.settings["columns"])

    def embed(self, features: Features) -> tuple[Tensor, Tensor]:
        """The centers and the cold-start embeddings of these ids."""
        matrix = self.encoding.encode(features).to(self.centers)
        cold_start = matrix.times(self.to_cold_start[1:]) + self.to_cold_start[0]
        return matrix.times(self.to_centers), cold_start

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        check_choice("side", self.settings["side"], SIDES)
        count, rows = self.encoding.width, self._length(num_users, num_items)
        self._require_floats(
            to_centers=(count, 1 + rank),
            to_cold_start=(1 + count, 1 + rank),
            centers=(rows, 1 + rank),
        )

    def grow(self, num_users: int, num_items: int) -> None:
        self.centers = lengthened(self.centers, self._length(num_users, num_items))

    def _length(self, num_users: int, num_items: int) -> int:
        return num_users if self.settings["side"] == "user" else num_items
