"""Less confidence in the clicks of very active users, and on very popular items."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import row_sums
from torchls.completion.models.base.files import require
from torchls.completion.models.clicks import inverse_power
from torchls.completion.models.parts.part import Part, Sizes
from torchls.completion.models.solving.task import RowTask
from torchls.data import Ratings


@dataclass(frozen=True, eq=False)
class Discounts(Part, name="discounts"):
    """A pair's extra confidence is multiplied by its user's and its item's weight.

    A row keeps the weight with which it was solved, so a fold-in changes no other row's problem.
    The fields are stored in model files: never rename one.
    """

    user_weights: Tensor  # size^-activity
    item_weights: Tensor  # scale * size^-popularity
    activity: float
    popularity: float
    scale: float  # which gives the training pairs a mean of 1

    @classmethod
    def learn(cls, train: Ratings, activity: float, popularity: float, like: Tensor) -> Self:
        by_user = train._grouped("user")
        user_sizes, weighted = row_sums(by_user), by_user.weights is not None
        item_sizes = row_sums(train._grouped("item")) if weighted else train._counts("item")
        users, items = inverse_power(user_sizes, activity), inverse_power(item_sizes, popularity)
        total = float((users * row_sums(by_user, items)).numpy().sum())
        scale = float(user_sizes.numpy().sum()) / total if total else 1.0
        return cls(users.to(like), (scale * items).to(like), activity, popularity, scale)

    def weights(self, side: Side) -> Tensor:
        return self.user_weights if side == "user" else self.item_weights

    def prepared(self, task: RowTask) -> RowTask:
        partners = self.weights(other(task.side))
        partners = partners.index_select(0, task.rows.columns.to(partners.device)).cpu()
        own = self._own(task).to(partners).repeat_interleave(task.rows.offsets.diff())
        return task._replace(emphasis=own * partners)

    def learned(self, task: RowTask) -> "Discounts":
        users, items = self.user_weights.clone(), self.item_weights.clone()
        (users if task.side == "user" else items)[task.numbers] = self._own(task).to(users)
        return dataclasses.replace(self, user_weights=users, item_weights=items)

    def grown(self, num_users: int, num_items: int) -> "Discounts":
        users, items = (
            torch.nn.functional.pad(table, (0, length - len(table)), value=fill)
            for table, length, fill in [
                (self.user_weights, num_users, 1.0),
                (self.item_weights, num_items, self.scale),
            ]
        )
        return dataclasses.replace(self, user_weights=users, item_weights=items)

    def moved(self, convert: Callable[[Tensor], Tensor]) -> "Discounts":
        users, items = (convert(self.weights(side)) for side in SIDES)
        return dataclasses.replace(self, user_weights=users, item_weights=items)

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {"user_weights": self.user_weights, "item_weights": self.item_weights}
        return tensors, {name: each for name, each in vars(self).items() if name not in tensors}

    @classmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        for name, number in info.items():
            check_number(name, number)
        discounts = cls(tensors["user_weights"], tensors["item_weights"], **info)
        for weights, length in zip(map(discounts.weights, SIDES), sizes, strict=False):
            is_right = weights.shape == (length,) and weights.is_floating_point()
            require(is_right and bool(weights.min() >= 0), "its discounts are impossible")
        return discounts

    def _own(self, task: RowTask) -> Tensor:
        if task.side == "user":
            return inverse_power(row_sums(task.rows), self.activity)
        return self.scale * inverse_power(row_sums(task.rows), self.popularity)
