"""Less confidence in the interactions of very active users, and with very popular items."""

from typing import Any, Self

from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.sides import Side
from torchls._core.sparse_rows import row_sums
from torchls.completion.models.clicks import inverse_power
from torchls.completion.models.component import Component, lengthened, require
from torchls.data import Ratings


class Discounts(Component):
    """A pair's confidence beyond 1 is multiplied by its user's and its item's weight.

    A row keeps the weight with which it was solved, so a fold-in changes no other row's problem.
    `scale` gives the training pairs a mean weight of 1.
    """

    user_weights: Tensor
    item_weights: Tensor

    def __init__(
        self,
        user_weights: Tensor,
        item_weights: Tensor,
        activity: float,
        popularity: float,
        scale: float = 1.0,
    ) -> None:
        weights = {"user_weights": user_weights, "item_weights": item_weights}
        super().__init__(weights, activity=activity, popularity=popularity, scale=scale)

    @classmethod
    def learn(cls, train: Ratings, activity: float, popularity: float, like: Tensor) -> Self:
        table, self = train.table, cls(like, like, activity, popularity)
        by_user = table.grouped("user")
        user_sizes, weighted = row_sums(by_user), by_user.weights is not None
        item_sizes = row_sums(table.grouped("item")) if weighted else table.counts("item")
        users, items = self.weight_for("user", user_sizes), self.weight_for("item", item_sizes)
        total = float((users * row_sums(by_user, items)).numpy().sum())
        scale = float(user_sizes.numpy().sum()) / total if total else 1.0
        return cls(users.to(like), (scale * items).to(like), activity, popularity, scale)

    def weight_for(self, side: Side, size: Any) -> Any:
        """Of rows with this number of interactions, or sum of weights: a number or a tensor."""
        if side == "user":
            return inverse_power(size, self.settings["activity"])
        return self.settings["scale"] * inverse_power(size, self.settings["popularity"])

    def weights(self, side: Side) -> Tensor:
        return self.user_weights if side == "user" else self.item_weights

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        for name, number in self.settings.items():
            check_number(name, number)
        self._require_floats(user_weights=(num_users,), item_weights=(num_items,))
        require(all(each.min() >= 0 for each in self.buffers()), "its discounts are negative")

    def grow(self, num_users: int, num_items: int) -> None:
        self.user_weights = lengthened(self.user_weights, num_users, self.weight_for("user", 0))
        self.item_weights = lengthened(self.item_weights, num_items, self.weight_for("item", 0))
