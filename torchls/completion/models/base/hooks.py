"""What every model holds, and what a kind of model supplies."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base import defaults
from torchls.completion.models.base.access import Access
from torchls.completion.models.base.cache import Cache
from torchls.completion.models.base.seen import Seen
from torchls.data import Ids, Ratings
from torchls.errors import ShapeError
from torchls.kernels.top_k import Scores

Goal = Literal["ranking", "rating"]


class Model(nn.Module, ABC):
    """`Recommender` without its public methods, which are written in terms of this.

    Row numbers are int64 CPU tensors. Hooks are called with gradients on, so they detach. Only
    `_make_room` and `_solve` may change the model: the others run on many threads at once.
    """

    recipe: Any = None

    def __init__(self, num_users: int, num_items: int) -> None:
        super().__init__()
        self.user_ids = Ids.range(num_users)
        self.item_ids = Ids.range(num_items)
        self.history: list[dict[str, float]] = []
        self._seen = Seen.nothing(num_users, num_items)
        self._access, self._cache = Access(), Cache()

    @property
    def num_users(self) -> int:
        """The number of user ids."""
        return len(self.user_ids)

    @property
    def num_items(self) -> int:
        """The number of item ids."""
        return len(self.item_ids)

    # A kind of model supplies these three.

    @abstractmethod
    def _basket_scores(self, baskets: SparseRows) -> Scores:
        """Of all items, for users with these ratings: known items, raw values, no empty row."""

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors, and what JSON can hold, that `_restored` needs."""

    @classmethod
    @abstractmethod
    def _restored(
        cls, num_users: int, num_items: int, tensors: dict[str, Tensor], info: dict[str, Any]
    ) -> Self:
        """Raises ValueError, or whatever a lookup raises, if the contents are inconsistent."""

    # It may refine these.

    @property
    def _goal(self) -> Goal:
        """Whether the scores only rank the items, or predict ratings."""
        return "ranking"

    @property
    def _typical_value(self) -> float:
        """Stands in for the values that a file of format 1 lacks."""
        return 1.0

    def _user_scores(self, user_rows: Tensor) -> Scores:
        """Of all items, for known users."""
        return self._basket_scores(self._histories(user_rows))

    def _one_request(self) -> Any:
        """A quicker way to one list, such as `one_request.Views`, or None."""
        return None

    def _general_scores(self) -> Scores:
        """Of all items, for one user of whom nothing is known. Only `key_biases` may differ."""
        shares = defaults.popularity(self._seen)
        like = next(
            (each for each in self.state_dict().values() if each.is_floating_point()), shares
        )
        return Scores((1, self.num_items), key_biases=shares.to(like))

    def _similarities(self, side: Side, rows: Tensor, plain: bool) -> tuple[Scores, float]:
        """Of all of a side's rows to these known ones, and what a similar row must exceed."""
        return defaults.overlaps(self._seen, self._cache, side, rows), 0.0

    def _predict(self, user_rows: Tensor, item_rows: Tensor, times: Tensor | None = None) -> Tensor:
        """For pairs of rows, of which -1 is unknown. `times` are int64 seconds."""
        like = self._general_scores().like
        return defaults.pair_scores(self._user_scores, user_rows, item_rows, like)

    def _shares(self, user_row: Tensor, item_row: int, history: SparseRows) -> Tensor:
        """What each rating in the history adds to the score, other than through `links`."""
        return torch.zeros_like(history.values)

    def _clipped(self, scores: Tensor) -> Tensor:
        """Scores as predictions. They may be changed in place."""
        return scores

    def _has_parameters(self, side: Side, rows: Tensor) -> Tensor:
        """Whether something has been learned of these rows, although they have no ratings."""
        return torch.zeros_like(rows, dtype=torch.bool)

    def _guessed(self, side: Side, rows: Tensor) -> Tensor:
        """Whether these rows, if they are known at all, are known by their features alone."""
        return torch.zeros_like(rows, dtype=torch.bool)

    def _check_values(self, values: np.ndarray) -> None:
        """Refuse to fold in these values, or to serve baskets with them."""

    def _make_room(self, num_users: int, num_items: int) -> None:
        """Replace the tables with longer ones, where they are too short. The ids follow after."""

    def _solve(self, side: Side, numbers: Tensor, rows: SparseRows) -> None:
        """Fold in: learn the rows with these numbers from their ratings. `_seen` follows after."""

    # And it can use these.

    def _adopt(self, ratings: Ratings) -> None:
        """Take the ids, row numbers and seen items of the training ratings."""
        self.user_ids, self.item_ids = ratings.user_ids, ratings.item_ids
        self._seen = Seen.of(ratings)

    def _add_ids(self, users: Ids, items: Ids) -> None:
        """Give those that are new a row each, of which nothing is known. Call it while writing."""
        users, items = self.user_ids._extended(users), self.item_ids._extended(items)
        if (len(users), len(items)) != (self.num_users, self.num_items):
            self._make_room(len(users), len(items))
            self.user_ids, self.item_ids = users, items
            self._seen = self._seen.grown(len(users), len(items))

    def _histories(self, user_rows: Tensor) -> SparseRows:
        """The ratings from which these users were learned."""
        rows = self._seen.histories(user_rows)
        return rows._replace(values=rows.values.nan_to_num(self._typical_value))

    def _ids(self, side: Side) -> Ids:
        return self.user_ids if side == "user" else self.item_ids

    def _rows(self, side: Side, raw_ids: Any) -> Tensor:
        """-1 where unknown."""
        return torch.from_numpy(self._find(side, raw_ids))

    def _find(self, side: Side, raw_ids: Any) -> np.ndarray:
        """`_rows` as an array."""
        return self._learned(side, self._ids(side)._find(raw_ids).ravel())

    def _learned(self, side: Side, rows: np.ndarray) -> np.ndarray:
        """`rows`, with -1 for those of which nothing is known."""
        known = self._seen.rated(side)[rows]
        if known.all():
            return rows
        doubtful = np.flatnonzero(~known & (rows >= 0))
        if len(doubtful):
            distinct, places = np.unique(rows[doubtful], return_inverse=True)
            learned = self._has_parameters(side, torch.from_numpy(distinct))
            known[doubtful] = learned.cpu().numpy()[places]
        return np.where(known, rows, -1)

    def _known(self, side: Side) -> np.ndarray:
        """A mask over the rows."""
        return self._learned(side, np.arange(len(self._ids(side)))) >= 0

    def _align(self, ratings: Ratings) -> tuple[Tensor, Tensor]:
        """Each rating's user and item row in this model; -1 where unknown."""
        return (
            self._rows("user", ratings.user_ids).index_select(0, ratings.user_rows),
            self._rows("item", ratings.item_ids).index_select(0, ratings.item_rows),
        )

    def _paired_rows(self, users: Any, items: Any) -> tuple[Tensor, Tensor]:
        """One user pairs with many items, and the reverse."""
        user_rows, item_rows = self._rows("user", users), self._rows("item", items)
        if len(user_rows) != len(item_rows) and 1 not in (len(user_rows), len(item_rows)):
            raise ShapeError(
                f"users and items are taken in pairs, but there are {len(user_rows):,} users and "
                f"{len(item_rows):,} items; give as many of each, or a single user or item"
            )
        user_rows, item_rows = torch.broadcast_tensors(user_rows, item_rows)
        return user_rows, item_rows

    # Copying and moving.

    def __getstate__(self) -> dict[str, Any]:
        return self._attributes()

    def _attributes(self) -> dict[str, Any]:
        """As they are now, whatever replaces them later."""
        with self._access:
            state = super().__getstate__()
            del state["_access"], state["_cache"]
            return state | {name: state[name].copy() for name in ("_parameters", "_buffers")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_access": Access(), "_cache": Cache()})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        with self._access:
            twin = memo[id(self)] = type(self).__new__(type(self))
            twin.__setstate__(copy.deepcopy(self._attributes(), memo))
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._access.writing():
            self._cache = Cache()
            return super()._apply(fn, recurse)
