"""What can be done with any trained model."""

from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_flags
from torchls._core.storage import StrPath
from torchls.completion.models.base import files
from torchls.completion.models.uses import evaluation
from torchls.completion.models.uses.fold_in import fold_in
from torchls.completion.models.uses.serving import Serving
from torchls.completion.ranking.id_lists import flat
from torchls.data import Ratings
from torchls.data.internal import as_seconds, check_ratings
from torchls.errors import InputError, ShapeError

Device = torch.device | str | int | None


class Recommender(Serving):
    """A trained model, as `fit` and `load` return it.

    The methods take raw ids: one id, or a list, array or tensor of them. An id is unknown if the
    model has never met it or has learned nothing about it, as when a split left all its ratings
    out of training. Any number of threads may call them at once.

    Attributes:
        user_ids, item_ids: `ids[row]` is a raw id, and `ids.rows(raw_ids)` gives the rows.
        history: One dict of figures for each training epoch.
        recipe: The trainer that `Auto` chose, or None.
    """

    _kinds: ClassVar[dict[str, type["Recommender"]]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        """`kind` names the class in model files."""
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind, cls._kinds[kind] = kind, cls

    @full_precision
    def predict(self, users: Any, items: Any, times: Any = None) -> Tensor:
        """Predictions [n] for n pairs of raw ids. A single user or item pairs with all the others.

        Ratings are clipped to the training range, and a pair with an unknown id gets the mean plus
        whichever bias is known. A model of clicks gives preferences, and 0 for such a pair.

        Args:
            users, items: The pairs' ids.
            times: When each rating is given, or one time for all: seconds since 1970, or dates.
                Only a model with time effects uses them.
        """
        with self._access:
            user_rows, item_rows = self._paired_rows(users, items)
            return self._predict(user_rows, item_rows, pair_times(times, len(user_rows)))

    @full_precision
    def evaluate(
        self,
        ratings: Ratings,
        k: int | None = None,
        *,
        threshold: float | None = None,
        include_seen: bool = False,
        given: Ratings | None = None,
        coverage: bool = False,
        baseline: bool = False,
    ) -> dict[str, float]:
        """Accuracy on held-out ratings.

        Args:
            ratings: What the model should predict.
            k: Also judge each user's k recommendations. An implicit model's default is 10.
            threshold: Ratings this high or higher are the relevant ones. By default all are, or
                all positive ones for an implicit model.
            include_seen: Let the lists hold seen items, so that repeat purchases can be hits.
            given: Serve each user as a visitor, from their ratings in here alone.
            coverage: Add `coverage`, the share of the known items that are in some list.
            baseline: Add `popularity_ndcg` and so on, for lists of the most rated items.

        Returns:
            `count` of ratings, and how many had an `unknown` user or item (they are scored too);
            `rmse` and `mae`, except for an implicit model or ratings without values; and with k,
            `precision`, `recall`, `ndcg` and `map`, averaged over the users who have a relevant
            rating. Precision is hits / k. NDCG and MAP are 1 for a list that starts with all the
            hits it could hold.
        """
        check_ratings("the data to evaluate on", ratings)
        check_flags(include_seen=include_seen, coverage=coverage, baseline=baseline)
        with self._access:
            if given is None:
                served = evaluation.as_trained(self, ratings, include_seen)
            else:
                check_ratings("given", given)
                served = evaluation.as_visitors(self, ratings, given, include_seen)
            return evaluation.evaluate(
                self, served, ratings, k, threshold, coverage=coverage, baseline=baseline
            )

    @full_precision
    def fold_in(
        self,
        new_ratings: Ratings,
        *,
        side: Literal["auto", "users", "items"] = "auto",
        append: bool = False,
    ) -> Self:
        """Add or refresh users or items from their ratings, in place, and return the model.

        Each row is solved as in a training half-step. Other threads see all of the change or none.
        New ids replace the parameters with longer ones, which an optimizer does not follow.

        Args:
            new_ratings: All ratings of each row, unless they are to be appended. A row that loses
                earlier ratings gets a `DataWarning`.
            side: Which rows to solve, with the other side fixed. "auto" adds the new items from
                known users' ratings, and then solves the users, except for known ones who rated
                new items only.
            append: Solve each row from its earlier ratings too. A new rating of the same pair
                replaces the earlier one; for an implicit model the two values add up.
        """
        check_ratings("the data to fold in", new_ratings)
        check_flags(append=append)
        with self._access.writing():
            fold_in(self, new_ratings, side, append)
        return self

    def save(self, path: StrPath) -> None:
        """Write one safetensors file for `torchls.load`. A failure leaves an older file whole."""
        with self._access:
            if any(tensor.is_meta for tensor in self.state_dict().values()):
                raise InputError("a model on the meta device has no values to save")
            ids = self.user_ids, self.item_ids
            recipe = None if self.recipe is None else self.recipe._stored()
            shared = files.Shared(self._kind, *ids, self._seen, self.history, recipe)
            files.write_model(path, shared, *self._stored())


def pair_times(times: Any, count: int) -> Tensor | None:
    if times is None:
        return None
    seconds = torch.from_numpy(as_seconds(flat(times))).long()
    if len(seconds) not in (1, count):
        raise ShapeError(f"there are {len(seconds):,} times for {count:,} pairs; give one for each")
    return seconds.expand(count)
