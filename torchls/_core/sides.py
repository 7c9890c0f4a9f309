"""Users and items as the two sides of one symmetric problem."""

from typing import Literal

Side = Literal["user", "item"]
SIDES: tuple[Side, Side] = ("user", "item")


def other(side: Side) -> Side:
    return "item" if side == "user" else "user"
