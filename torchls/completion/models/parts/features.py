"""What a model has learned from the features of its users or of its items."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls._core.tensors import padded
from torchls.completion.models.base.files import require
from torchls.completion.models.parts.part import Part, Sizes
from torchls.completion.models.solving.task import RowTask
from torchls.data.internal import Encoding, Features

_TENSORS = ("to_centers", "to_guesses", "centers")


@dataclass(frozen=True, eq=False)
class SideFeatures(Part):
    """A row with ratings is drawn towards its center, and one without is its guess."""

    side: ClassVar[Side]

    rules: list[dict[str, Any]]  # of an `Encoding`
    to_centers: Tensor  # [features, 1 + rank]
    to_guesses: Tensor  # [1 + features, 1 + rank]: the intercepts come first
    centers: Tensor  # [rows, 1 + rank]

    @staticmethod
    def of(side: Side) -> type["SideFeatures"]:
        return UserFeatures if side == "user" else ItemFeatures

    def apply(self, features: Features) -> tuple[Tensor, Tensor]:
        """The centers and the guesses of these ids."""
        matrix = Encoding(self.rules).encode(features).to(self.centers)
        return matrix.times(self.to_centers), matrix.times(self.to_guesses[1:]) + self.to_guesses[0]

    def with_centers(self, rows: Tensor, centers: Tensor) -> Self:
        return dataclasses.replace(
            self, centers=self.centers.index_copy(0, rows.to(centers.device), centers)
        )

    def prepared(self, task: RowTask) -> RowTask:
        if task.side != self.side:
            return task._replace(fixed_has_guesses=True)
        return task if task.numbers is None else task._replace(centers=self.centers[task.numbers])

    def grown(self, num_users: int, num_items: int) -> Self:
        length = num_users if self.side == "user" else num_items
        return dataclasses.replace(self, centers=padded(self.centers, length))

    def moved(self, convert: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(self.rules, *(convert(getattr(self, name)) for name in _TENSORS))

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return {name: getattr(self, name) for name in _TENSORS}, {"columns": self.rules}

    @classmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        count, width = Encoding(info["columns"]).width, 1 + sizes.rank
        lengths = dict(zip(_TENSORS, (count, 1 + count, sizes[SIDES.index(cls.side)]), strict=True))
        require(
            all(
                tensors[name].shape == (length, width) and torch.is_floating_point(tensors[name])
                for name, length in lengths.items()
            ),
            "its features do not fit its factors",
        )
        return cls(info["columns"], **tensors)


class UserFeatures(SideFeatures, name="user_features"):
    side = "user"


class ItemFeatures(SideFeatures, name="item_features"):
    side = "item"
