"""Which rows a fold-in solves, and from which of the new ratings."""

import torch
from torch import Tensor

from torchls._core.checks import check_choice
from torchls._core.sides import Side
from torchls.data import Ratings
from torchls.errors import DataError


def ratings_to_use(
    ratings: Ratings, known_user: Tensor, known_item: Tensor, side: str
) -> dict[Side, Tensor]:
    """A mask over the ratings for each side to solve, in order."""
    check_choice("side", side, ("auto", "users", "items"))
    # New items go first, so that a new user's ratings of them count as well.
    uses: dict[Side, Tensor] = {}
    if side == "items":
        uses["item"] = known_user
    elif side == "users":
        uses["user"] = known_item
    else:
        uses["item"] = known_user & ~known_item
        placed = known_item | torch.isin(ratings.item_rows, ratings.item_rows[uses["item"]])
        solved = torch.isin(ratings.user_rows, ratings.user_rows[known_item | ~known_user])
        uses["user"] = placed & solved
    uses = {solved_side: used for solved_side, used in uses.items() if used.any()}
    if not uses:
        partner = {"auto": "user or item", "users": "item", "items": "user"}[side]
        raise DataError(
            f"none of the {len(ratings):,} ratings has a known {partner}, so nothing can be folded "
            "in; check the ids and `side`, or train again with these ratings"
        )
    return uses
