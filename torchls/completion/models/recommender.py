"""A trained model, and everything that can be done with one."""

import copy
from collections.abc import Callable
from functools import partial, reduce
from operator import or_
from typing import Any, Literal, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice, check_flags, check_integer
from torchls._core.locks import ReadWriteLock
from torchls._core.sides import SIDES, Side, ids_of
from torchls._core.sparse_rows import take_rows
from torchls._core.storage import StrPath, prefixed, take_prefixed
from torchls.completion.models import baskets as basket_forms
from torchls.completion.models import files, released
from torchls.completion.models import fold_in as steps
from torchls.completion.models.baselines import Baseline, baselines
from torchls.completion.models.cache import Cache
from torchls.completion.models.component import Component, own_state, require
from torchls.completion.models.events import Events
from torchls.completion.models.history import AppendRule, History
from torchls.completion.models.queries import Baskets, Queries, Users
from torchls.completion.models.scorer import Scorer, explanation, pick_pairs
from torchls.completion.models.similarity import unit_indicators
from torchls.completion.models.single_request import Request, SingleRequest
from torchls.completion.ranking import Explanation, TopItems, metrics
from torchls.completion.ranking.filters import QueryIds, with_filters
from torchls.completion.ranking.id_lists import as_list, flat
from torchls.completion.ranking.metrics import Goal, RelevantPairs
from torchls.completion.ranking.search import SMALLEST_BLOCK, Best, search_in_blocks, top_items
from torchls.completion.settings import stored_trainer
from torchls.data import Ids, Ratings
from torchls.data.internal import as_seconds, check_ratings, extend_ids, find_row, find_rows, warn
from torchls.errors import DataError, InputError, ShapeError
from torchls.kernels.top_k import Limits, Lists, Scores, SparseTerm, top_k

Device = torch.device | str | int | None

LINKS_HAVE_NO_VECTORS = (
    "this model adds a neighbour score that no vector holds; pass factors_only=True to find "
    "candidates, and rank them with recommend(allowed=candidates)"
)
_NUDGE = 1e-24  # is lost in rounding beside any real score


class Recommender(nn.Module):
    """A trained model, as `fit` and `load` return it: ids, their history, and a sum of scorers.

    The methods take raw ids: one id, or a list, array or tensor of them. An id is unknown if the
    model has never met it or has learned nothing about it, as when a split left all its ratings
    out of training. Any number of threads may call them at once.

    `state_dict` holds all that the model's answers depend on: parameters, buffers, ids, each user's
    interactions and the hyperparameters of a fold-in.

    Attributes:
        user_ids, item_ids: `ids[row]` is a raw id, and `ids.rows(raw_ids)` gives the rows.
        history: One dict of metrics for each training epoch.
        recipe: The trainer that `Auto` chose, or None.
    """

    recipe: Any = None

    def __init__(self, num_users: int, num_items: int) -> None:
        super().__init__()
        self.user_ids, self.item_ids = Ids.range(num_users), Ids.range(num_items)
        self.history: list[dict[str, float]] = []
        self.interactions = History(num_users, np.zeros(num_items, np.int64))
        self._lock, self._cache = ReadWriteLock(), Cache()

    @property
    def num_users(self) -> int:
        """The number of user ids."""
        return len(self.user_ids)

    @property
    def num_items(self) -> int:
        """The number of item ids."""
        return len(self.item_ids)

    @property
    def goal(self) -> Goal:
        """It is "rating" if the scores predict ratings, and "ranking" if they only order items."""
        return "ranking"

    def known_rows(self, side: Side, ids: Any) -> Tensor:
        """The row numbers [n] of raw ids of the `side` "user" or "item"; -1 where unknown."""
        check_choice("side", side, SIDES)
        with self._lock:
            return torch.from_numpy(self._find(side, ids))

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
        with self._lock:
            if len(users) == 1 and (single := self._single_request(allowed, excluded)):
                request = Request(int(k), include_seen, excluded, as_list(users))
                if top := single.for_user(find_row(self.user_ids, users[0]), request):
                    return top
            queries = Users(self._find("user", users), self.interactions)
            asked = QueryIds("user", users, self.user_ids)
            limits = self._limits(queries, include_seen)
            limits = with_filters(limits, allowed, excluded, asked, self.item_ids)
            best = self._best_items(queries, limits, k, include_seen)
            return top_items(self.item_ids, *best, as_list(users))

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
        with self._lock:
            basket = basket_forms.single(baskets, values)
            single = self._single_request(allowed, excluded) if basket else None
            request = Request(int(k), include_seen, excluded)
            if basket and single and (top := single.for_basket(*basket, request)):
                return top
            queries = self._parsed_baskets(baskets, values)
            asked = QueryIds("basket", range(len(queries.known)), None)
            limits = self._limits(queries, include_seen)
            limits = with_filters(limits, allowed, excluded, asked, self.item_ids)
            return top_items(self.item_ids, *self._best_items(queries, limits, k, include_seen))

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
        return self._similar("item", items, k, allowed, excluded, plain)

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
        return self._similar("user", users, k, allowed, excluded, plain)

    @full_precision
    def predict(self, users: Any, items: Any, times: Any = None) -> Tensor:
        """Predictions [n] for n pairs of raw ids. A single user or item pairs with all the others.

        Ratings are clipped to the training range, and a pair with an unknown id gets the mean plus
        whichever bias is known. An implicit model gives preferences, and 0 for such a pair.

        Args:
            users, items: The pairs' ids.
            times: When each rating is given, or one time for all: seconds since 1970, or dates.
                Only a model with time effects uses them.
        """
        with self._lock:
            return self._clip(self._pair_scores(*self._pairs(users, items, times)))

    @full_precision
    def explain(
        self, user: Any, item: Any, k: int = 5, *, include_seen: bool = False
    ) -> Explanation:
        """The k items of the user's that add most to the score of `item`.

        For an implicit model, the contributions of all the user's items add up to the score. A
        model of ratings leaves a baseline, and so do `Blend` and `Popular`. An unknown user or
        item gets no contributions.

        Args:
            user, item: One id each.
            k: How many of the user's items to list.
            include_seen: Explain the score that `recommend` gives with it. Only a blend's differs.
        """
        check_integer("k", k, 1)
        with self._lock:
            users, items = self.known_rows("user", user), self.known_rows("item", item)
            if len(users) != 1 or len(items) != 1:
                raise ShapeError("explain takes one user and one item; call it for each pair")
            if min(int(users), int(items)) < 0:
                guess = self._clip(self._pair_scores(users, items)).cpu()
                return Explanation([], guess[:0], float(guess), float(guess), {}, [])
            rows = self.interactions.rows(users.numpy())
            if np.isnan(rows.values.numpy()).any():
                likely = self._likely_values(users.expand(len(rows.columns)), rows.columns)
                rows = rows._replace(values=rows.values.where(~rows.values.isnan(), likely))
            each = (
                one.explain(int(users), rows, int(items)) for one in self._scorers(include_seen)
            )
            return explanation(
                reduce(or_, each), rows.columns, self.item_ids, k, self._like().dtype
            )

    @full_precision
    def evaluate(
        self,
        ratings: Ratings,
        k: int | None = None,
        *,
        threshold: float | None = None,
        allowed: Any = None,
        excluded: Any = None,
        include_seen: bool = False,
        given: Ratings | None = None,
        coverage: bool = False,
        baseline: bool = False,
    ) -> dict[str, float]:
        """Accuracy on held-out ratings.

        Args:
            ratings: What the model should predict.
            k: Also evaluate each user's k recommendations. An implicit model's default is 10.
            threshold: Ratings this high or higher are the relevant ones. By default all are, or
                all positive ones for an implicit model.
            allowed, excluded: As for `recommend`, whose users are here `ratings.user_ids`. A
                relevant item that they rule out is a miss.
            include_seen: Let the lists hold seen items, so that repeat purchases can be hits.
            given: Serve each user as a visitor, from their ratings in here alone.
            coverage: Add `coverage`, the share of the known items that are in some list.
            baseline: Add `popularity_ndcg` and so on, for lists of the most rated items. If the
                model was trained with times, also `recent_popularity_*`, for the items with the
                most users in the latest 5% of the events. With `include_seen`, also
                `most_bought_*`, for lists that start with the user's own most frequent items.

        Returns:
            `count` of ratings, and how many had an `unknown` user or item (they are scored too),
            or each apart as `unknown_users` and `unknown_items`. `rmse` and `mae`, except for an
            implicit model or ratings without values.

            With k: `precision`, `recall`, `ndcg`, `map`, `hit_rate` and `mrr`, averaged over the
            `users` who have a relevant rating, each with a 95% interval such as `ndcg_low` to
            `ndcg_high`. Precision is hits / k. NDCG and MAP are 1 for a list that starts with all
            the hits it could hold. Of the `relevant` pairs, the model has already `seen` some.
        """
        check_ratings("the data to evaluate on", ratings)
        check_flags(include_seen=include_seen, coverage=coverage, baseline=baseline)
        only_ranks = self.goal == "ranking"
        k = metrics.list_length(k, threshold, ratings, only_ranks)
        if k is None and (coverage or baseline or allowed is not None or excluded is not None):
            raise InputError(
                "coverage, baseline, allowed and excluded apply to the ranking metrics; give k as "
                "well"
            )
        with self._lock:
            queries: Queries  # one for each user of `ratings`
            if given is None:
                queries = Users(self._find("user", ratings.user_ids), self.interactions)
            else:
                queries = self._visitors(ratings.user_ids, given)
            users, times = ratings.user_rows, ratings.times
            items = self.known_rows("item", ratings.item_ids).index_select(0, ratings.item_rows)
            found: dict[str, float] = {}
            if ratings.table.has_values and not only_ranks:
                predict = partial(self._predict_for, queries)
                found |= metrics.rating_errors(predict, users, items, times, ratings.values)
            if k is not None:
                relevant = RelevantPairs(ratings, threshold, only_ranks, self.item_ids)
                asked = QueryIds("user", ratings.user_ids, self.user_ids)
                limits = self._limits(queries, include_seen)
                limits = with_filters(limits, allowed, excluded, asked, self.item_ids)
                found |= self._list_metrics(relevant, queries, limits, k, include_seen, coverage)
                rules = baselines(self.interactions, include_seen) if baseline else {}
                for name, rule in rules.items():
                    best = partial(self._best_by_rule, rule, queries, limits, k)
                    found |= metrics.averaged(relevant.measure(best, k)[0], f"{name}_")
        if not include_seen:
            metrics.warn_of_seen_pairs(found)
        return found | metrics.unknown_counts(torch.from_numpy(queries.known)[users], items >= 0)

    @full_precision
    @torch.no_grad()
    def fold_in(
        self,
        new_ratings: Ratings,
        *,
        side: Literal["auto", "users", "items"] = "auto",
        append: bool = False,
    ) -> Self:
        """Add or refresh users or items from their ratings, in place, and return the model.

        Each row is solved as in a training half-step. A failure leaves the model as it was, and
        other threads see all of the change or none. New ids replace the parameters with longer
        ones, which an optimizer does not follow.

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
        check_choice("side", side, ("auto", "users", "items"))
        check_flags(append=append)
        rule = AppendRule(append, self.goal == "ranking", self._with_values)
        with self._lock.writing(), self._transaction() as change:
            self._add_ids(new_ratings.user_ids, new_ratings.item_ids)
            new, before = self._as_events(new_ratings, self.user_ids), self.interactions
            known = {each: self._if_known(each, new.rows(each)) >= 0 for each in SIDES}
            cold = {each: self._is_cold_start(each, new.rows(each)) for each in SIDES}
            uses = steps.events_to_use(side, new, known, cold)
            for each, used in uses.items():
                ids = ids_of(self, each)
                for indices, rows in steps.rows_to_solve(each, new[used], before, ids, rule):
                    for scorer in self._scorers():
                        scorer.fold_in(each, indices, rows, before, change)
            solved = new.rows("user")[uses.get("user", [])]
            remembered = steps.events_to_remember(new, uses, before)
            self.interactions = before.updated(remembered, solved, rule)
            self._cache.single_request = None  # its views would keep replaced tables alive
        return self

    @full_precision
    def item_vectors(self) -> tuple[list[Any], Tensor]:
        """The known items' ids, and their vectors [items, rank + 1] for an inner-product index.

        The vectors are float32 copies on the CPU, with the biases folded in. Their products with
        `user_vectors` or `basket_vectors` rank as `recommend(include_seen=True)` does.
        """
        with self._lock:
            keys, fallback = self._item_embeddings(), self._fallback_scores().like
            rows = torch.from_numpy(np.flatnonzero(self._known_items()))
            vectors = torch.column_stack([keys, fallback.to(keys)]).to("cpu", torch.float32)
            return self.item_ids[rows], vectors[rows]

    @full_precision
    def user_vectors(self, users: Any, *, factors_only: bool = False) -> Tensor:
        """Queries [users, rank + 1] for an index of `item_vectors`.

        Args:
            users: One id, or many. An unknown user's vector finds the generally best items.
            factors_only: Leave out a model's links between items. Without it, such a model is
                refused, or warned of if it is a blend.
        """
        with self._lock:
            return self._vectors(Users(self._find("user", users), self.interactions), factors_only)

    @full_precision
    def basket_vectors(
        self, baskets: Any, values: Any = None, *, factors_only: bool = False
    ) -> Tensor:
        """As `user_vectors`, for the visitors of `recommend_for`."""
        with self._lock:
            return self._vectors(self._parsed_baskets(baskets, values), factors_only)

    def save(self, path: StrPath) -> None:
        """Write one safetensors file for `torchls.load`. A failure leaves an older file whole."""
        with self._lock:
            tables: files.Tensors = {}
            super()._save_to_state_dict(tables, "", keep_vars=False)
            for name, child in self.named_children():
                child.state_dict(destination=tables, prefix=f"{name}.")
            if any(tensor.is_meta for tensor in tables.values()):
                raise InputError("a model on the meta device has no values to save")
            with files.checking_before_saving(tables):
                info = self._settings() | {"history": [dict(epoch) for epoch in self.history]}
                info["recipe"] = self.recipe and stored_trainer(self.recipe)
                require(self.num_users == self.interactions.num_users, "its user ids do not fit")
                self._from_tables(self.num_users, self.num_items, tables, info)
            files.write_model(path, self._data(), tables, info)

    def extra_repr(self) -> str:
        return f"num_users={self.num_users}, num_items={self.num_items}"

    # Scores.

    def _components(self) -> dict[str, Component]:
        return {name: each for name, each in self._modules.items() if isinstance(each, Component)}

    def _scorers(self, include_seen: bool = False) -> list[Scorer]:
        return [cast(Scorer, each) for each in self._modules.values() if isinstance(each, Scorer)]

    def _scores(self, queries: Queries, include_seen: bool = False) -> Scores:
        """Of all items, for known users or baskets."""
        return reduce(Scores.plus, (each.scores(queries) for each in self._scorers(include_seen)))

    def _fallback_scores(self) -> Scores:
        """Of all items, as `key_biases`, for a user of whom nothing is known."""
        if (biases := self._scorers()[0].fallback()) is None:
            biases = self.interactions.popularity().to(self._like())
        return Scores((1, self.num_items), key_biases=biases)

    def _pair_scores(self, users: Tensor, items: Tensor, times: Tensor | None = None) -> Tensor:
        """Unclipped predictions for pairs of rows, of which -1 is unknown."""
        terms = (scorer.pair_scores(users, items, self.interactions) for scorer in self._scorers())
        return reduce(torch.add, terms)

    def _predict_for(self, queries: Queries, places: Tensor, items: Tensor, times: Any) -> Tensor:
        """For pairs of a query and an item."""
        if isinstance(queries, Users):
            users = torch.from_numpy(queries.rows)[places]
            return self._clip(self._pair_scores(users, items, times))
        places = places.long().masked_fill(~torch.from_numpy(queries.known)[places], -1)
        unknown = self._pair_scores(torch.full_like(places, -1), items, times)
        known = pick_pairs(lambda own: self._scores(queries.of(own)), places, items, self.num_items)
        return self._clip(torch.where((places >= 0).to(unknown.device), known.to(unknown), unknown))

    def _clip(self, scores: Tensor) -> Tensor:
        return scores

    def _like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return next(each for each in self.buffers() if each.is_floating_point())

    # Lists.

    def _limits(self, queries: Queries, include_seen: bool) -> Limits:
        hidden = () if include_seen else queries.seen()
        return Limits(hidden, trained=self.interactions.trained_items)

    @full_precision
    def _best_items(self, queries: Queries, limits: Limits, k: int, include_seen: bool) -> Best:
        k, known = min(k, self.num_items), queries.known
        if 0 < np.count_nonzero(known) == len(known) <= SMALLEST_BLOCK:
            return self._search(self._scores(queries, include_seen), limits, k)

        def personal(places: np.ndarray) -> Best:
            return self._search(
                self._scores(queries.of(places), include_seen), limits.of(places), k
            )

        def fallback(places: np.ndarray) -> Best:
            return self._same_for_all(self._fallback_scores(), len(places), limits.of(places), k)

        return search_in_blocks([(known, personal), (~known, fallback)], self.num_items, k)

    def _search(self, scores: Scores, limits: Limits, k: int) -> Best:
        """Items for which a user's own give no signal all score 0. The trend orders those."""
        values, rows = top_k(scores, limits, k)
        if self.goal == "ranking" and not values.all():
            nudges = torch.from_numpy(_NUDGE * self.interactions.trend).to(scores.like)
            values, rows = top_k(scores.plus(Scores(scores.shape, key_biases=nudges)), limits, k)
            values.masked_fill_((values > 0) & (values <= nudges.max().item()), 0)
        return values, rows

    def _same_for_all(self, scores: Scores, count: int, limits: Limits, k: int) -> Best:
        """The best known items for `count` queries that have the same scores."""
        known = self._known_items()
        offered = known if limits.offered is None else known & limits.offered
        limits = limits._replace(offered=offered, trained=None)
        return top_k(scores._replace(shape=(count, len(known))), limits, min(k, len(known)))

    def _best_by_rule(
        self, rule: Baseline, queries: Queries, limits: Limits, k: int, places: np.ndarray
    ) -> Best:
        return self._same_for_all(rule(queries.of(places)), len(places), limits.of(places), k)

    def _list_metrics(
        self,
        relevant: RelevantPairs,
        queries: Queries,
        limits: Limits,
        k: int,
        include_seen: bool,
        coverage: bool,
    ) -> dict[str, float]:
        own, shown = relevant.measure(
            lambda n: self._best_items(queries.of(n), limits.of(n), k, include_seen), k
        )
        found = metrics.averaged(own) | relevant.sizes()
        if coverage:
            found["coverage"] = shown / max(int(self._known_items().sum()), 1)
        return found | {"seen": relevant.count_among(queries.seen())}

    def _single_request(self, allowed: Any, excluded: Any) -> SingleRequest | None:
        """The direct way to one list, if the model has one and the filters are simple."""
        return None

    @full_precision
    def _similar(
        self, side: Side, raw_ids: Any, k: int, allowed: Any, excluded: Any, plain: bool
    ) -> TopItems:
        check_integer("k", k, 1)
        check_flags(plain=plain)
        raw_ids = flat(raw_ids)
        with self._lock:
            ids, rows = ids_of(self, side), self._find(side, raw_ids)
            k, offsets = min(k, len(ids)), np.arange(len(rows) + 1)
            itself = Lists(offsets, rows.clip(min=0).astype(np.int32), offsets[:-1])
            limits = Limits((itself,), trained=self.interactions.all_counts(side).numpy() > 0)
            limits = with_filters(limits, allowed, excluded, QueryIds(side, raw_ids, ids), ids)

            def search(places: np.ndarray) -> Best:
                scores, floor = self._similarities(side, torch.from_numpy(rows[places]), plain)
                values, found = top_k(scores, limits.of(places), k)
                return values.masked_fill_(values <= floor, -torch.inf), found

            return top_items(ids, *search_in_blocks([(rows >= 0, search)], len(ids), k))

    def _similarities(self, side: Side, rows: Tensor, plain: bool) -> tuple[Scores, float]:
        """Of these known rows to all of their side's, and what a similar row must exceed."""
        history, nothing = self.interactions, rows[:0]
        own, transposed = self._cache.get(
            ("indicators", side), nothing, lambda: unit_indicators(history, side), history
        )
        term = SparseTerm(take_rows(own, rows), transposed)
        return Scores((len(rows), len(ids_of(self, side))), sparse=(term,)), 0.0

    def _item_embeddings(self) -> Tensor:
        dense = self._scores(Users(np.zeros(0, np.int64), self.interactions)).dense
        if not dense:
            raise InputError(
                "a model without factors has no vectors; serve it with recommend, or train "
                "ImplicitALS"
            )
        return dense[0].keys

    def _vectors(self, queries: Queries, factors_only: bool) -> Tensor:
        """An item's vector ends in its fallback score, and a query's in how much that counts."""
        known, width = queries.known, self._item_embeddings().shape[1] + 1
        vectors = torch.zeros(len(known), width, dtype=torch.float32, device="cpu")
        vectors[:, -1] = 1
        if known.any():
            scores = self._scores(queries.of(np.flatnonzero(known)))
            vectors[torch.from_numpy(known)] = self._as_vectors(scores, factors_only).to(vectors)
        return vectors

    def _as_vectors(self, scores: Scores, factors_only: bool) -> Tensor:
        if scores.sparse and not factors_only:
            raise InputError(LINKS_HAVE_NO_VECTORS)
        last = float(scores.key_biases is not None)
        return nn.functional.pad(scores.dense[0].queries, (0, 1), value=last)

    # From raw ids to rows.

    def _find(self, side: Side, raw_ids: Any) -> np.ndarray:
        return self._if_known(side, find_rows(ids_of(self, side), raw_ids).ravel())

    def _if_known(self, side: Side, rows: np.ndarray) -> np.ndarray:
        """`rows`, with -1 for those that have neither interactions nor an embedding."""
        known = self.interactions.counts(side, rows) > 0
        if np.count_nonzero(known) == len(rows):
            return rows
        if len(unrated := np.flatnonzero(~known & (rows >= 0))):
            distinct, places = np.unique(rows[unrated], return_inverse=True)
            known[unrated] = self._has_embedding(side, distinct)[places]
        return np.where(known, rows, -1)

    def _known_items(self) -> np.ndarray:
        return self._if_known("item", np.arange(self.num_items)) >= 0

    def _has_embedding(self, side: Side, rows: np.ndarray) -> np.ndarray:
        return np.zeros(len(rows), bool)

    def _is_cold_start(self, side: Side, rows: np.ndarray) -> np.ndarray:
        """Whether these rows, if they are known at all, are known by their features alone."""
        return (self.interactions.counts(side, rows) == 0) & hasattr(self, f"{side}_features")

    def _pairs(self, users: Any, items: Any, times: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        """The rows and the seconds of `predict`'s arguments."""
        users, items = self._find("user", users), self._find("item", items)
        if len(users) != len(items) and 1 not in (len(users), len(items)):
            raise ShapeError(
                f"users and items are taken in pairs, but there are {len(users):,} users and "
                f"{len(items):,} items; give as many of each, or a single user or item"
            )
        user_rows, item_rows = torch.broadcast_tensors(*map(torch.from_numpy, (users, items)))
        if times is None:
            return user_rows, item_rows, None
        seconds, count = torch.from_numpy(as_seconds(flat(times))).long(), len(user_rows)
        if len(seconds) not in (1, count):
            raise ShapeError(
                f"there are {len(seconds):,} times for {count:,} pairs; give one for each"
            )
        return user_rows, item_rows, seconds.expand(count)

    # New events.

    def _as_events(self, ratings: Ratings, users: Ids) -> Events:
        """By the rows of these users and of the model's items, with -1 for any other id."""
        table, sums_events = ratings.table, self.goal == "ranking"
        basket_forms.refuse_missing_values(not (table.has_values or sums_events))
        columns = dict(table.events() if sums_events and table.sums_events else table.columns())
        self._check_values(columns["values"])
        for side, ids in zip(SIDES, (users, self.item_ids), strict=True):
            rows = find_rows(ids, ids_of(ratings, side)).astype(np.int32)
            columns[f"{side}_rows"] = rows[columns[f"{side}_rows"]]
        if self._like().dtype != torch.float64:  # or one event would double the history's size
            for name in columns.keys() & {"values", "weights"}:
                columns[name] = torch.from_numpy(columns[name]).float().numpy()
        return Events(columns)

    def _parsed_baskets(self, baskets: Any, values: Any) -> Baskets:
        events, count = basket_forms.as_events(
            baskets, values, self.item_ids, self.goal == "rating"
        )
        self._check_values(events.columns["values"])
        return self._baskets(events, count)

    def _visitors(self, users: Ids, given: Ratings) -> Baskets:
        """The basket that each of these users has in `given`."""
        check_ratings("given", given)
        events = self._as_events(given, users)
        baskets = self._baskets(events[events.rows("user") >= 0], len(users))
        if not baskets.known.any():
            raise DataError(
                "no user to evaluate on has a known item in `given`; split each user's ratings in "
                "two, as split_last does"
            )
        return baskets

    def _baskets(self, events: Events, count: int) -> Baskets:
        events = events[self._if_known("item", events.rows("item")) >= 0]
        return Baskets.of_events(events, count, self.goal == "ranking")

    def _check_values(self, values: np.ndarray) -> None:
        """Raise if the model cannot solve for rows with these values."""

    def _with_values(self, earlier: Events) -> Events:
        """A model of format 1 kept no values, which an append needs."""
        values = torch.from_numpy(earlier.columns["values"])
        if not values.isnan().any():
            return earlier
        cause = "this model comes from a release that did not keep the values of its ratings"
        if self.goal == "rating":
            raise DataError(f"{cause}, so none can be appended; give all ratings of each row")
        likely = self._likely_values(*(torch.from_numpy(earlier.rows(side)) for side in SIDES))
        warn(
            f"{cause}, so each earlier one counts as {float(likely[0]):g}; "
            "to avoid that, give all ratings of each row without append, or train again"
        )
        return Events(earlier.columns | {"values": values.where(~values.isnan(), likely).numpy()})

    def _likely_values(self, users: Tensor, items: Tensor) -> Tensor:
        """What stands in for the values that a model of format 1 lacks."""
        return torch.ones(len(users), dtype=torch.float32, device="cpu")

    def _transaction(self) -> steps.Transaction:
        return steps.Transaction(self, "user_ids", "item_ids", "interactions")

    def _add_ids(self, users: Ids, items: Ids) -> None:
        """Give each id that is new a row, of which nothing is known."""
        users, items = extend_ids(self.user_ids, users), extend_ids(self.item_ids, items)
        if (len(users), len(items)) != (self.num_users, self.num_items):
            self._grow(len(users), len(items))
            self.user_ids, self.item_ids = users, items

    def _grow(self, num_users: int, num_items: int) -> None:
        for component in self._components().values():
            component.grow(num_users, num_items)
        self.interactions = self.interactions.grown(num_users, num_items)

    # State.

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Ids and interactions are no buffers: DDP would send those, and an EMA average them."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        extras = files.extra_state(self._data(), self._settings(), self._component_buffers())
        destination.update({prefix + key: tensor for key, tensor in extras.items()})

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Takes the ids and interactions, and builds the components. torch then does the rest."""
        metadata, *_, errors = arguments
        tables = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
        extras = {key: state.pop(prefix + key) for key in tables if "/" in key and "." not in key}
        with self._lock.writing():
            try:
                if not extras:
                    released.upgrade_state_dict(state, prefix, self._component_buffers())
                elif self._fits(tables) and (found := files.read_extra_state(extras, tables)):
                    self._adopt(*found, tables, metadata.get("assign_to_params_buffers", False))
                else:
                    state |= {prefix + key: own for key, own in self._component_buffers().items()}
            except files.INCONSISTENCIES as error:
                errors.append(f"the state is not that of a consistent model: {error}")
                state |= {prefix + key: own for key, own in self._component_buffers().items()}
            super()._load_from_state_dict(state, prefix, *arguments)

    def __getattr__(self, name: str) -> Any:
        """torch's distributed checkpoints look up each key of a state dict as an attribute."""
        return None if "/" in name else super().__getattr__(name)

    def _fits(self, tables: files.Tensors) -> bool:
        """Whether they have all the parameters, in the same shapes. torch reports it if not."""
        own = self.named_parameters()
        return all(name in tables and tables[name].shape == each.shape for name, each in own)

    def _adopt(
        self, data: files.Data, settings: dict[str, Any], tables: files.Tensors, assign: bool
    ) -> None:
        if not assign:
            like, names = self._like(), tuple(f"{name}." for name in settings["components"])
            tables = {
                key: each.to(like if each.is_floating_point() else like.device, copy=True)
                for key, each in tables.items()
                if key.startswith(names)
            }
        self._configure(len(data.user_ids), len(data.item_ids), tables, settings)
        self.user_ids, self.item_ids, self.interactions = data

    def _component_buffers(self) -> files.Tensors:
        own = (prefixed(name, each.state_dict()) for name, each in self._components().items())
        return reduce(or_, own, {})

    def _data(self) -> files.Data:
        return files.Data(self.user_ids, self.item_ids, self.interactions)

    def _settings(self) -> dict[str, Any]:
        """What JSON can hold of the state."""
        components = {
            name: {"type": type(each).__name__, "settings": each.settings}
            for name, each in self._components().items()
        }
        return {"model": "recommender", "components": components}

    def _configure(
        self, num_users: int, num_items: int, tables: files.Tensors, settings: dict[str, Any]
    ) -> None:
        """Undoes `_settings`, with the components' buffers from `tables`."""
        tables, components = dict(tables), {}
        for name, stored in settings["components"].items():
            buffers = take_prefixed(name, tables)
            components[name] = Component.types[stored["type"]](**buffers, **stored["settings"])
            components[name].check(num_users, num_items, getattr(self, "rank", 0))
        for component in components.values():
            component.check_among(components)
        self._set_components(components)

    def _set_components(self, components: dict[str, Component]) -> None:
        for name in self._components():
            delattr(self, name)
        for name, component in components.items():
            self.add_module(name, component)

    @classmethod
    def _from_tables(
        cls, num_users: int, num_items: int, tables: files.Tensors, settings: dict[str, Any]
    ) -> "Recommender":
        """A model without ids or interactions, which holds these very parameters and buffers."""
        model = Recommender(num_users, num_items)
        model._configure(num_users, num_items, tables, settings)
        model.load_state_dict(tables, assign=True)  # checks the names
        require(bool(model._scorers()), "it has no scorer")
        return model

    def __getstate__(self) -> dict[str, Any]:
        """A shallow copy shares the tensors, but new ids in one model do not reach the other."""
        with self._lock:
            state = own_state(self)
            del state["_lock"], state["_cache"]
            copies = {name: copy.copy(each) for name, each in self._components().items()}
            return state | {"_modules": self._modules | copies}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = released.upgrade_pickle(state)
        super().__setstate__(state | {"_lock": ReadWriteLock(), "_cache": Cache()})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        with self._lock:  # for as long as the tensors are being copied
            twin = memo[id(self)] = type(self).__new__(type(self))
            twin.__setstate__(copy.deepcopy(Recommender.__getstate__(self), memo))
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._lock.writing():
            self._cache = Cache()
            return super()._apply(fn, recurse)
