"""What all models share: ids, seen items, recommending, evaluating, folding in and files."""

import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from torchls._core.checks import check_integer
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import SparseRows, group
from torchls._core.storage import StrPath
from torchls.completion.models import files, fold_in
from torchls.completion.models.seen import Seen
from torchls.completion.ranking import TopItems, metrics
from torchls.completion.ranking.top_k import Scorer, top_scores
from torchls.data import Ids, Ratings
from torchls.data.internal import check_ratings
from torchls.errors import DataError, InputError, ShapeError

Device = torch.device | str | int | None
Goal = Literal["ranking", "rating"]


class Recommender(nn.Module, ABC):
    """A trained model, as `fit` and `load` return it.

    The methods take raw ids: one id, or a list, array or tensor of them. An id is unknown if the
    model has never met it or has learned nothing about it, as when a split left all its ratings
    out of training.

    Attributes:
        user_ids, item_ids: `ids[row]` is a raw id, and `ids.rows(raw_ids)` gives the rows.
        history: One dict of figures for each training epoch.
    """

    _kinds: ClassVar[dict[str, type["Recommender"]]] = {}
    _kind: ClassVar[str]

    def __init__(self, num_users: int, num_items: int) -> None:
        super().__init__()
        self.user_ids = Ids.range(num_users)
        self.item_ids = Ids.range(num_items)
        self.history: list[dict[str, float]] = []
        self._seen = Seen.nothing(num_users, num_items)

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        """`kind` names the class in model files."""
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind, cls._kinds[kind] = kind, cls

    @property
    def num_users(self) -> int:
        """The number of user ids."""
        return len(self.user_ids)

    @property
    def num_items(self) -> int:
        """The number of item ids."""
        return len(self.item_ids)

    def predict(self, users: Any, items: Any) -> Tensor:
        """Predictions [n] for n pairs of raw ids. A single user or item pairs with all the others.

        Ratings are clipped to the training range, and a pair with an unknown id gets the mean plus
        whichever bias is known. A model of clicks gives preferences, and 0 for such a pair.
        """
        return self._predict(*self._paired_rows(users, items))

    def recommend(
        self,
        users: Any,
        k: int = 10,
        *,
        allowed: Any = None,
        excluded: Any = None,
        include_seen: bool = False,
    ) -> TopItems:
        """Each user's k best items: `top.items[n]` and `top.scores[n]` are user n's, best first.

        Scores are unclipped predictions. Unknown items are never returned, and a list is shorter
        where fewer than k items are left. An unknown user gets the generally best items: by bias,
        by the average user's taste without biases, or by popularity for an implicit model.

        Args:
            allowed: Choose among these item ids only.
            excluded: Never return these item ids.
            include_seen: Also return items that the user rated in training.
        """
        candidates = self._known("item")
        if allowed is not None:
            candidates &= self._item_mask(allowed)
        if excluded is not None:
            candidates &= ~self._item_mask(excluded)
        best = self._best(self._rows("user", users), k, candidates, include_seen)
        return TopItems._of(self.item_ids, *best)

    def evaluate(
        self, ratings: Ratings, k: int | None = None, *, threshold: float | None = None
    ) -> dict[str, float]:
        """Accuracy on held-out ratings.

        Args:
            k: Also judge each user's k recommendations. An implicit model's default is 10.
            threshold: Ratings this high or higher are the relevant ones. By default all are, or
                all positive ones for an implicit model.

        Returns:
            `count` of ratings, and how many had an `unknown` user or item (they are scored too);
            `rmse` and `mae`, except for an implicit model or ratings without values; and with k,
            `precision`, `recall`, `ndcg` and `map`, averaged over the users who have a relevant
            rating. Precision is hits / k. NDCG and MAP are 1 for a list that starts with all the
            hits it could hold.
        """
        check_ratings("the data to evaluate on", ratings)
        ranks = self._goal == "ranking"
        k = metrics.list_length(k, threshold, ratings, ranks)
        users, items = self._align(ratings)
        found: dict[str, float] = {}
        if ratings._has_values and not ranks:
            found |= metrics.rating_errors(self._predict, users, items, ratings.values)
        if k is not None:
            rows, known = self._rows("user", ratings.user_ids), self._known("item")
            found |= metrics.ranking_metrics(
                lambda block: self._best(rows[block], k, known),
                self.item_ids,
                ratings,
                metrics.relevant_ratings(ratings, threshold, ranks),
                k,
            )
        return found | {"count": len(ratings), "unknown": int(((users < 0) | (items < 0)).sum())}

    @torch.no_grad()
    def fold_in(
        self, new_ratings: Ratings, *, side: Literal["auto", "users", "items"] = "auto"
    ) -> Self:
        """Add or refresh users or items from their ratings, in place, and return the model.

        Each row is solved as in a training half-step, from `new_ratings` alone, so give all the
        ratings of a row that is to be refreshed. New ids replace the parameters with longer ones,
        which an existing optimizer does not follow.

        Args:
            side: Which rows to solve, with the other side fixed. "auto" adds the new items from
                known users' ratings, and then solves the users, except for known ones who rated
                new items only.
        """
        check_ratings("the data to fold in", new_ratings)
        if self._goal == "rating" and not new_ratings._has_values:
            raise DataError("these ratings have no values, which this model needs; give the values")
        known_user, known_item = (rows >= 0 for rows in self._align(new_ratings))
        uses = fold_in.ratings_to_use(new_ratings, known_user, known_item, side)
        user_ids = self.user_ids._extended(new_ratings.user_ids)
        item_ids = self.item_ids._extended(new_ratings.item_ids)
        self._make_room(len(user_ids), len(item_ids), new_ratings.values)
        self.user_ids, self.item_ids = user_ids, item_ids
        self._seen = self._seen.grown(len(user_ids), len(item_ids))

        users = user_ids.rows(new_ratings.user_ids)[new_ratings.user_rows]
        items = item_ids.rows(new_ratings.item_ids)[new_ratings.item_rows]
        rows = dict(zip(SIDES, (users, items), strict=True))
        for solved, used in uses.items():
            numbers, places = rows[solved][used].unique(return_inverse=True)
            partners, values = rows[other(solved)][used].int(), new_ratings.values[used]
            shape = len(numbers), len(self._ids(other(solved)))
            entries = group(places.int().numpy(), partners.numpy(), values.numpy(), shape)
            self._solve(solved, numbers, entries)
        used = functools.reduce(torch.logical_or, uses.values())
        self._seen = self._seen.after_fold_in(users, items, used)
        return self

    def save(self, path: StrPath) -> None:
        """Write one safetensors file for `torchls.load`. A failure leaves an older file whole."""
        if any(tensor.is_meta for tensor in self.state_dict().values()):
            raise InputError("a model on the meta device has no values to save")
        shared = files.Shared(self._kind, self.user_ids, self.item_ids, self._seen, self.history)
        files.write_model(path, shared, *self._stored())

    # A kind of model supplies these three.

    @abstractmethod
    def _scorer(self, item_rows: Tensor) -> Scorer:
        """Scores these items for a block of user rows, of which -1 is an unknown user."""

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

    @torch.no_grad()
    def _predict(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        items, columns = item_rows.clamp(min=0).unique(return_inverse=True)
        score, step = self._scorer(items), max(1, 2**24 // max(len(items), 1))
        blocks = zip(user_rows.split(step), columns.split(step), strict=True)
        scores = torch.cat([score(rows)[torch.arange(len(rows)), own] for rows, own in blocks])
        return scores.masked_fill_(((user_rows < 0) | (item_rows < 0)).to(scores.device), 0)

    def _finished(self, scores: Tensor, user_rows: Tensor) -> Tensor:
        """Completes the best scores, if the scorer has left out what cannot change their order."""
        return scores

    def _learned(self, side: Side, rows: Tensor) -> Tensor:
        """`rows`, with -1 for those of which nothing is known."""
        return rows.masked_fill(self._seen.counts(side)[rows] == 0, -1)

    def _make_room(self, num_users: int, num_items: int, values: Tensor) -> None:
        """Before a fold-in of these values: refuse it, or add the rows that it needs."""

    def _solve(self, side: Side, numbers: Tensor, rows: SparseRows) -> None:
        """Fold in: learn the rows with these numbers from their ratings."""

    def _adopt(self, ratings: Ratings) -> None:
        """Take the ids, row numbers and seen items of the training ratings."""
        offsets, columns, *_ = ratings._grouped("user")
        self.user_ids, self.item_ids = ratings.user_ids, ratings.item_ids
        self._seen = Seen(offsets, columns, ratings._counts("item"))

    @torch.no_grad()
    def _best(
        self, user_rows: Tensor, k: int, candidates: Tensor, include_seen: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Scores and item rows, each [users, at most k]. A score of -inf marks an empty place."""
        check_integer("k", k, 1)
        raters = torch.full_like(user_rows, -1) if include_seen else user_rows
        scores, rows = top_scores(
            self._scorer,
            user_rows,
            self.num_items,
            candidates.nonzero()[:, 0],
            k,
            lambda block: self._seen.pairs(raters[block]),
        )
        return self._finished(scores, user_rows), rows

    def _ids(self, side: Side) -> Ids:
        return self.user_ids if side == "user" else self.item_ids

    def _rows(self, side: Side, raw_ids: Any) -> Tensor:
        """On the CPU; -1 where unknown."""
        return self._learned(side, self._ids(side).rows(raw_ids).reshape(-1))

    def _known(self, side: Side) -> Tensor:
        """A mask over the rows."""
        return self._learned(side, torch.arange(len(self._ids(side)), device="cpu")) >= 0

    def _item_mask(self, items: Any) -> Tensor:
        rows = self._rows("item", items)
        mask = torch.zeros(self.num_items, dtype=torch.bool, device="cpu")
        return mask.index_fill_(0, rows[rows >= 0], True)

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


def load(path: StrPath, *, device: Device = "cpu") -> Any:
    """The `Recommender` that `save` wrote, of whichever kind, on `device`. Nothing is unpickled.

    Raises:
        StoredFileError: The file is truncated, altered, of a newer format, or no model.
    """
    with files.reading_model(path) as (shared, tensors, info):
        kind = Recommender._kinds[shared.kind]
        model = kind._restored(len(shared.user_ids), len(shared.item_ids), tensors, info)
    model.user_ids, model.item_ids = shared.user_ids, shared.item_ids
    model._seen, model.history = shared.seen, shared.history
    return model.to(device)
