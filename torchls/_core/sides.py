"""Users and items as the two sides of one symmetric problem."""

from typing import Any, Literal

Side = Literal["user", "item"]
SIDES: tuple[Side, Side] = ("user", "item")


def other(side: Side) -> Side:
    return "item" if side == "user" else "user"


def ids_of(owner: Any, side: Side) -> Any:
    """The `user_ids` or the `item_ids` of ratings or of a model."""
    return owner.user_ids if side == "user" else owner.item_ids
