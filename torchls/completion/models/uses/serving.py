"""The methods that answer requests."""

from typing import Any

from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_flags, check_integer
from torchls._core.forks import check_threads
from torchls._core.sides import Side
from torchls.completion.models.base.hooks import Model
from torchls.completion.models.uses import baskets as basket_rows
from torchls.completion.models.uses import explanation, lists, vectors
from torchls.completion.models.uses.explanation import Explanation
from torchls.completion.ranking import TopItems
from torchls.completion.ranking.filters import Askers, with_filters
from torchls.completion.ranking.id_lists import flat
from torchls.errors import ShapeError


class Serving(Model):
    """The half of `Recommender` that gives lists, explanations and vectors."""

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
            users: One id, or many.
            k: The length of a list.
            allowed: Choose among these items only: one list of ids for all users, a list with one
                for each, a dict from users to lists, `Ratings`, or a sparse matrix whose columns
                are `item_ids`. A user whom a dict leaves out, or whose list is None, has no filter.
            excluded: Never return these items, in any of the same forms.
            include_seen: Also return items that the user rated in training.
        """
        check_integer("k", k, 1)
        users = flat(users)
        with self._access:
            if len(users) == 1 and (quick := self._quick(allowed, excluded)):
                row = self.user_ids._find_one(users[0])
                if (top := quick.for_user(self, row, (int(k), include_seen, excluded))) is not None:
                    return top
            rows = self._find("user", users)
            limits = lists.unseen_by_users(self, rows, include_seen)
            askers = Askers("user", users, self.user_ids)
            limits = with_filters(limits, allowed, excluded, askers, self.item_ids)
            return TopItems._of(self.item_ids, *lists.for_users(self, rows, limits, k))

    def recommend_for(
        self,
        baskets: Any,
        values: Any = None,
        k: int = 10,
        *,
        allowed: Any = None,
        excluded: Any = None,
        include_seen: bool = False,
    ) -> TopItems:
        """The k best items for each visitor, from their items alone. The model does not change.

        The result is that of `fold_in` for new users and then `recommend`. Unknown items are
        ignored, and a basket with no known item gets the generally best ones.

        Args:
            baskets: For each visitor, a list of item ids or a dict from item ids to values; or a
                sparse matrix whose columns are `item_ids`.
            values: For each list, its items' ratings or counts. A model of ratings needs them.
            k: The length of a list.
            allowed, excluded: As for `recommend`. A dict's keys are the baskets' positions.
            include_seen: Also return the basket's own items.
        """
        check_integer("k", k, 1)
        with self._access:
            lone = basket_rows.lone(baskets, values)
            quick = lone and self._quick(allowed, excluded)
            if (
                lone
                and quick
                and (top := quick.for_basket(self, *lone, (int(k), include_seen, excluded)))
            ):
                return top
            rows = basket_rows.parsed(self, baskets, values)
            limits = lists.unseen_in_baskets(self, rows, include_seen)
            askers = Askers("basket", range(len(rows.offsets) - 1), None)
            limits = with_filters(limits, allowed, excluded, askers, self.item_ids)
            return TopItems._of(self.item_ids, *lists.for_baskets(self, rows, limits, k))

    def similar_items(
        self,
        items: Any,
        k: int = 10,
        allowed: Any = None,
        excluded: Any = None,
        *,
        plain: bool = False,
    ) -> TopItems:
        """For each item, the k others most like it, in the form of `recommend`'s result.

        A factorization compares factors by their cosine, and discounts items with few ratings,
        whose factors are mostly noise. An unknown item gets an empty list.

        Args:
            items: One id, or many.
            k: The length of a list.
            allowed, excluded: As for `recommend`. A dict's keys are the items asked about.
            plain: Use the cosine alone, with no discount.
        """
        return self._similar("item", items, k, (allowed, excluded), plain)

    def similar_users(
        self,
        users: Any,
        k: int = 10,
        allowed: Any = None,
        excluded: Any = None,
        *,
        plain: bool = False,
    ) -> TopItems:
        """As `similar_items`, for users. The result's `items` and the filters hold user ids."""
        return self._similar("user", users, k, (allowed, excluded), plain)

    @full_precision
    def explain(self, user: Any, item: Any, k: int = 5) -> Explanation:
        """The k items of the user's that add most to the score of `item`.

        For a model of clicks, the contributions of all the user's items add up to the score. A
        model of ratings leaves a baseline. An unknown user or item gets no contributions.

        Args:
            user, item: One id each.
            k: How many of the user's items to list.
        """
        check_integer("k", k, 1)
        with self._access:
            rows = self._rows("user", user), self._rows("item", item)
            if len(rows[0]) != 1 or len(rows[1]) != 1:
                raise ShapeError("explain takes one user and one item; call it for each pair")
            return explanation.explain(self, *rows, k)

    @full_precision
    def item_vectors(self) -> tuple[list[Any], Tensor]:
        """The known items' ids, and their vectors [items, rank + 1] for an inner-product index.

        The vectors are float32 copies on the CPU, with the biases folded in. Their products with
        `user_vectors` or `basket_vectors` rank as `recommend(include_seen=True)` does.
        """
        with self._access:
            rows, found = vectors.of_items(self)
            return self.item_ids[rows], found

    @full_precision
    def user_vectors(self, users: Any, *, factors_only: bool = False) -> Tensor:
        """Queries [users, rank + 1] for an index of `item_vectors`.

        Args:
            users: One id, or many. An unknown user's vector finds the generally best items.
            factors_only: Leave out a model's neighbour score, instead of refusing such a model.
        """
        with self._access:
            rows = self._find("user", users)
            return vectors.of_askers(self, rows >= 0, lists.user_scorer(self, rows), factors_only)

    @full_precision
    def basket_vectors(
        self, baskets: Any, values: Any = None, *, factors_only: bool = False
    ) -> Tensor:
        """As `user_vectors`, for the visitors of `recommend_for`."""
        with self._access:
            rows = basket_rows.parsed(self, baskets, values)
            known, scorer = lists.filled(rows), lists.basket_scorer(self, rows)
            return vectors.of_askers(self, known, scorer, factors_only)

    def _quick(self, allowed: Any, excluded: Any) -> Any:
        check_threads()
        is_flat = type(excluded) is list and set(map(type, excluded)) <= {int, str}
        return self._one_request() if allowed is None and (excluded is None or is_flat) else None

    @full_precision
    def _similar(
        self, side: Side, raw_ids: Any, k: int, filters: tuple[Any, Any], plain: bool
    ) -> TopItems:
        check_integer("k", k, 1)
        check_flags(plain=plain)
        raw_ids = flat(raw_ids)
        with self._access:
            ids, rows = self._ids(side), self._find(side, raw_ids)
            limits = lists.other_rows(self, side, rows)
            limits = with_filters(limits, *filters, Askers(side, raw_ids, ids), ids)
            return TopItems._of(ids, *lists.similar(self, side, rows, limits, k, plain))
