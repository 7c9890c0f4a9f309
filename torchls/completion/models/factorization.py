"""The model of user and item factors."""

import dataclasses
from operator import setitem
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_flags, check_integer
from torchls._core.forks import check_threads
from torchls._core.memory import total_memory
from torchls._core.sides import SIDES, Side, ids_of
from torchls._core.sparse_rows import MAX_ROWS
from torchls._core.storage import StrPath
from torchls._core.tensors import take_known
from torchls.completion.models import files
from torchls.completion.models.blend import Blended
from torchls.completion.models.cache import Cache
from torchls.completion.models.component import lengthened, require
from torchls.completion.models.factors import Factors
from torchls.completion.models.features import SideFeatures
from torchls.completion.models.history import History
from torchls.completion.models.objective import Objective
from torchls.completion.models.recommender import LINKS_HAVE_NO_VECTORS, Device, Recommender
from torchls.completion.models.row_solvers import BayesianSolver, ImplicitSolver, RowSolver
from torchls.completion.models.scorer import ItemLinks, Scorer
from torchls.completion.models.similarity import unit_factors
from torchls.completion.models.single_blend import SingleBlend
from torchls.completion.models.single_request import SingleRequest
from torchls.completion.ranking.metrics import Goal
from torchls.data import Ids, Ratings
from torchls.data.internal import check_ratings, read_features, warn
from torchls.errors import DataError, InputError
from torchls.kernels.rows import Unknowns
from torchls.kernels.top_k import DenseTerm, Scores, ready_search

MAX_RANK = 4096

_INITIAL_STD = 0.1
_SCALING = ("mean", "scale", "low", "high")
_PARAMETERS = {"user_factors", "item_factors", "user_biases", "item_biases"}
_LARGEST_VALUE = {dtype: torch.finfo(dtype).max ** 0.5 for dtype in (torch.float32, torch.float64)}


class MatrixFactorization(Recommender):
    """Ratings as `mean + scale * (user_bias + item_bias + user_factor @ item_factor)`.

    Calling the model takes row numbers and is differentiable. The other methods take raw ids.

    Args:
        num_users, num_items: Rows of the two tables, each below 2**31. Their ids are 0, 1, 2...
        rank: Length of a factor, at most 4096.
        biases: Give each user and item a bias.
        sparse: Produce sparse gradients, as `nn.Embedding(sparse=True)` does.
        seed: Fixes the small random initial factors.

    Attributes:
        user_factors, item_factors: Parameters [users, rank] and [items, rank].
        user_biases, item_biases: Parameters [users] and [items], or None.
        mean, scale: 0-d buffers that restore the ratings' scale.
        low, high: 0-d buffers, the range to which `predict` clips.

    Example:
        >>> model = MatrixFactorization(num_users=5, num_items=7, rank=2)
        >>> model(torch.tensor([0, 4]), torch.tensor([6, 1])).shape
        torch.Size([2])
    """

    user_factors: nn.Parameter
    item_factors: nn.Parameter
    user_biases: nn.Parameter | None
    item_biases: nn.Parameter | None
    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor

    def __init__(
        self,
        num_users: int,
        num_items: int,
        rank: int = 32,
        *,
        biases: bool = True,
        sparse: bool = False,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        like = torch.empty(0, device=device, dtype=dtype)
        if not like.is_floating_point():
            raise InputError(f"dtype must be a real floating-point type, not {dtype}")
        _check_factors_fit(num_users, num_items, rank, like.device, like.dtype)
        check_flags(biases=biases, sparse=sparse)
        check_integer("seed", seed, -(2**63), 2**64 - 1)
        super().__init__(num_users, num_items)
        self.user_factors = nn.Parameter(like.new_empty(num_users, rank))
        self.item_factors = nn.Parameter(like.new_empty(num_items, rank))
        for name, rows in [("user_biases", num_users), ("item_biases", num_items)]:
            self.register_parameter(name, nn.Parameter(like.new_empty(rows)) if biases else None)
        for name in _SCALING:
            self.register_buffer(name, like.new_empty(()))
        self.sparse = sparse
        self._seed = int(seed)
        self._initial_scaling = (0.0, 1.0, -torch.inf, torch.inf)
        self.objective = Objective()
        self.reset_parameters()

    @classmethod
    def from_ratings(
        cls,
        ratings: Ratings,
        rank: int = 32,
        *,
        biases: bool = True,
        standardize: bool = True,
        sparse: bool = False,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """An untrained model with the ids, row numbers, seen items and range of `ratings`.

        With `standardize`, `mean` and `scale` are the ratings' mean and standard deviation, so
        one learning rate serves every rating scale. Without it they are 0 and 1.
        """
        check_ratings("ratings", ratings)
        check_flags(standardize=standardize)
        sizes = ratings.num_users, ratings.num_items, rank
        model = cls(*sizes, biases=biases, sparse=sparse, seed=seed, device=device, dtype=dtype)
        mean, std, low, high = ratings.table.summary()
        if max(-low, high) > torch.finfo(model.mean.dtype).max:
            raise DataError(
                f"ratings from {low:g} to {high:g} overflow {model.mean.dtype}; "
                "rescale them or use dtype=torch.float64"
            )
        scale = std if standardize and high > low else 1.0
        model.user_ids, model.item_ids = ratings.user_ids, ratings.item_ids
        model.interactions = History.of(ratings)
        model._initial_scaling = (mean if standardize else 0.0, scale, low, high)
        model._adapt_to_ratings()
        return model

    @property
    def rank(self) -> int:
        """Length of a factor."""
        return self.user_factors.shape[1]

    @property
    def goal(self) -> Goal:
        """It is "ranking" for a model of implicit feedback, and "rating" otherwise."""
        return "ranking" if self.objective.implicit else "rating"

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the untrained state: the seed's small random factors, and zero biases."""
        if self.user_factors.is_meta:
            return
        # Drawn in float32 on the CPU, so that a seed means the same on any device and dtype.
        generator = torch.Generator("cpu").manual_seed(self._seed)
        for factors in [self.user_factors, self.item_factors]:
            drawn = torch.empty(factors.shape, dtype=torch.float32, device="cpu")
            factors.copy_(drawn.normal_(std=_INITIAL_STD, generator=generator))
        for biases in [self.user_biases, self.item_biases]:
            if biases is not None:
                biases.zero_()
        self.history = []
        self._set_components({})
        self._adapt_to_ratings()

    def forward(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """Unclipped predictions for integer tensors of row numbers.

        Shape:
            The two inputs broadcast, and the output has their common shape.
        """
        users = self._look_up(self.user_factors, user_rows)
        products = (users * self._look_up(self.item_factors, item_rows)).sum(dim=-1)
        for biases, rows in [(self.user_biases, user_rows), (self.item_biases, item_rows)]:
            if biases is not None:
                products = products + self._look_up(biases, rows)
        return torch.addcmul(self.mean, self.scale, products)

    @torch.no_grad()
    def predict_std(self, users: Any, items: Any, times: Any = None) -> Tensor:
        """Predictive standard deviations [n], noise included, for a model trained by `Gibbs`.

        The arguments are those of `predict`.
        """
        with self._lock:
            if not isinstance(solver := row_solver(self), BayesianSolver):
                raise InputError("this model has no predictive uncertainty; train it with Gibbs")
            pairs = self._pairs(users, items, times)
            variance = solver.posterior.variance(self.user_factors, self.item_factors, *pairs[:2])
            if solver.time_effects is not None:
                variance += solver.time_effects.variance(*pairs)
        return variance.sqrt() * self.scale

    @property
    def features(self) -> dict[str, dict[str, str]]:
        """For "user" and "item", if the model has their features: how each column was read."""
        return {side: each.encoding.readings() for side, each in _features(self).items()}

    def add_items(self, features: Any) -> Self:
        """Add items that have no ratings yet, in place, and return the model.

        They can be predicted and recommended at once, and `fold_in` refines them when ratings
        come. Items that have ratings stay as they are until their next fold-in.

        Args:
            features: As `item_features` were given to `fit`, with the same columns.
        """
        return self._add_cold_start("item", features)

    def add_users(self, features: Any) -> Self:
        """As `add_items`, for a model that was trained with `user_features`."""
        return self._add_cold_start("user", features)

    def extra_repr(self) -> str:
        biases = self.user_biases is not None
        return f"{super().extra_repr()}, rank={self.rank}, biases={biases}, sparse={self.sparse}"

    # Scores.

    def _scorers(self, include_seen: bool = False) -> list[Scorer]:
        factors = Factors(row_solver(self, self._cache))
        if "blend" in self._modules:
            return [Blended(factors, self._components(), include_seen)]
        return [factors, *super()._scorers()]

    def _fallback_scores(self) -> Scores:
        if self.objective.implicit:
            return super()._fallback_scores()
        factors, biases, *_ = table_of(self, "item")
        if biases is None:  # the average user's scores
            users = int(self.interactions.all_counts("user").count_nonzero()) or self.num_users
            biases = factors @ (self.user_factors.detach().sum(dim=0) / users)
        shift, scale = self.mean.item(), self.scale.item()
        return Scores((1, len(biases)), key_biases=biases, shift=shift, scale=scale)

    @torch.no_grad()
    def _pair_scores(self, users: Tensor, items: Tensor, times: Tensor | None = None) -> Tensor:
        found = super()._pair_scores(users, items)
        if "posterior" in self._modules and isinstance(solver := row_solver(self), BayesianSolver):
            if (picked := solver.posterior.picked_biases) is not None:
                found += take_known(picked, users.masked_fill(items >= 0, -1))
            if solver.time_effects is not None and times is not None:
                found += solver.time_effects.effects(users, items, times)
        return torch.addcmul(self.mean, self.scale, found)

    def _as_vectors(self, scores: Scores, factors_only: bool) -> Tensor:
        if "blend" not in self._modules:
            return super()._as_vectors(scores, factors_only)
        if scores.sparse and not factors_only:
            warn(LINKS_HAVE_NO_VECTORS)  # and no error, as programs rely on vectors from `Auto`
        return blended_scorers(self).projected(scores)

    def _clip(self, scores: Tensor) -> Tensor:
        return scores if self.objective.implicit else scores.clamp_(self.low, self.high)

    def _similarities(self, side: Side, rows: Tensor, plain: bool) -> tuple[Scores, float]:
        factors, history = table_of(self, side).factors, None if plain else self.interactions

        def keys() -> Tensor:
            return unit_factors(factors, None if history is None else history.all_counts(side))

        queries = unit_factors(factors.index_select(0, rows.to(factors.device)))
        term = DenseTerm(queries, self._cache.get(("unit factors", side), factors, keys, history))
        return Scores((len(rows), len(factors)), (term,)), -torch.inf

    def _single_request(self, allowed: Any, excluded: Any) -> SingleRequest | None:
        """Its views keep the old tables alive, so no new table can have the same address."""
        check_threads()
        is_flat = type(excluded) is list and set(map(type, excluded)) <= {int, str}
        if allowed is not None or not (excluded is None or is_flat):
            return None
        parameters, buffers = self._parameters, self._buffers
        items = parameters.get("item_factors")
        if parameters.keys() != _PARAMETERS or items is None or not items.is_cpu:
            return None  # the tables are on a device, or computed by a parametrization
        tables = [t for t in (*parameters.values(), *buffers.values()) if t is not None]
        layout = items.shape, *map(Tensor.data_ptr, tables)
        state = self.interactions, self.objective, self.item_ids, *self._modules.values(), layout
        prepared_for, single = self._cache.single_request or (None, None)
        if state != prepared_for:
            is_plain = all(each.is_contiguous() and each.dtype == items.dtype for each in tables)
            single = self._prepare_single_request() if is_plain else None
            self._cache.single_request = state, single
        return single

    def _prepare_single_request(self) -> SingleRequest | None:
        solver, links = row_solver(self, self._cache), super()._scorers()
        if not (
            search := ready_search(*solver.tables["item"][:2], self.interactions.trained_items)
        ):
            return None
        if "blend" in self._modules:
            scorers = [cast(Blended, self._scorers(each)[0]) for each in (False, True)]
            return SingleBlend(search, scorers, self.item_ids)
        if all(isinstance(each, ItemLinks) for each in links):
            return SingleRequest(search, solver, cast(Any, links), self.item_ids)
        return None

    # New rows.

    def _has_embedding(self, side: Side, rows: np.ndarray) -> np.ndarray:
        (factors, biases, *_), index = table_of(self, side), torch.from_numpy(rows).long()
        nonzero = take_known(factors, index).any(dim=1)
        if biases is not None:
            nonzero |= take_known(biases, index) != 0
        return nonzero.cpu().numpy()

    def _check_values(self, values: np.ndarray) -> None:
        if (largest := _LARGEST_VALUE.get(self.user_factors.dtype)) is None:
            raise InputError(
                "solving new rows needs a model in float32 or float64; call model.float() first"
            )
        if len(values) and float(np.abs(values).max()) > largest:
            raise DataError("these ratings overflow the model's dtype; give them on its scale")

    def _likely_values(self, users: Tensor, items: Tensor) -> Tensor:
        if self.objective.implicit:
            return super()._likely_values(users, items) * (self.objective.log_unit or 1.0)
        return self._clip(self._pair_scores(users, items.long())).to("cpu", torch.float32)

    def _grow(self, num_users: int, num_items: int) -> None:
        _check_factors_fit(num_users, num_items, self.rank, self.scale.device, self.scale.dtype)
        for side, length in zip(SIDES, (num_users, num_items), strict=True):
            for name in (f"{side}_factors", f"{side}_biases"):
                if (table := getattr(self, name)) is not None and len(table) < length:
                    longer = lengthened(table.detach(), length)
                    setattr(self, name, nn.Parameter(longer, table.requires_grad))
        super()._grow(num_users, num_items)

    @full_precision
    @torch.no_grad()
    def _add_cold_start(self, side: Side, source: Any) -> Self:
        if (learned := _features(self).get(side)) is None:
            raise InputError(
                f"this model has no {side} features; train it with {side}_features, or use "
                f"fold_in to add {side}s from their ratings"
            )
        features = read_features("features", source)
        centers, embeddings = learned.embed(features)
        with self._lock.writing(), self._transaction() as change:
            add_ids(self, {side: features.ids})
            rows = ids_of(self, side).rows(features.ids)
            cold = torch.from_numpy(self._is_cold_start(side, rows.numpy()))
            change.write(learned.centers, rows, centers)
            set_rows(self, side, rows[cold], embeddings[cold], change.write)
        return self

    # State.

    def _settings(self) -> dict[str, Any]:
        own = {"objective": dataclasses.asdict(self.objective), "sparse": self.sparse}
        return super()._settings() | {"model": "factorization"} | own

    def _configure(
        self, num_users: int, num_items: int, tables: files.Tensors, settings: dict[str, Any]
    ) -> None:
        objective = Objective(**settings["objective"])
        require((num_users, num_items) == (self.num_users, self.num_items), "its ids do not fit")
        needs_biases = "posterior" in settings["components"]
        require(self.user_biases is not None or not needs_biases, "it has variances and no biases")
        super()._configure(num_users, num_items, tables, settings)
        self.objective = objective

    @classmethod
    def _from_tables(
        cls, num_users: int, num_items: int, tables: files.Tensors, settings: dict[str, Any]
    ) -> Recommender:
        like = tables["user_factors"]
        floats = {each.dtype for each in tables.values() if each.is_floating_point()}
        require(floats == {like.dtype}, "its dtypes are mixed")
        options: Any = {"biases": "user_biases" in tables, "sparse": bool(settings["sparse"])}
        model = MatrixFactorization(
            num_users, num_items, like.shape[1], **options, device="meta", dtype=like.dtype
        )
        model._configure(num_users, num_items, tables, settings)
        model.load_state_dict(tables, assign=True)  # checks the names and shapes
        mean, scale, low, high = (float(tables[name]) for name in _SCALING)
        require(scale > 0 and low <= high, "its scale or range is impossible")
        model._initial_scaling = mean, scale, low, high
        return model

    @torch.no_grad()
    def _adapt_to_ratings(self) -> None:
        """Set the buffers, and zero the factors of rows that training will never visit."""
        buffers = [self.mean, self.scale, self.low, self.high]
        for buffer, value in zip(buffers, self._initial_scaling, strict=True):
            buffer.fill_(value)
        if self.interactions.trained_items.any():
            for side in SIDES:
                factors = table_of(self, side).factors
                unrated = self.interactions.all_counts(side) == 0
                factors.masked_fill_(unrated.to(factors.device)[:, None], 0)

    def _look_up(self, table: Tensor, rows: Tensor) -> Tensor:
        if not self.sparse:  # on CPUs its backward is quicker than an embedding's
            return table.index_select(0, rows.reshape(-1)).view(rows.shape + table.shape[1:])
        if table.dim() == 2:
            return nn.functional.embedding(rows, table, sparse=True)
        return table.gather(0, rows.reshape(-1).long(), sparse_grad=True).view(rows.shape)


# What trainers and `load` need of a model, beyond what users do.


def table_of(model: MatrixFactorization, side: Side) -> Unknowns:
    """A side's factors and biases, sharing the model's memory."""
    own: dict[str, Any] = model._parameters  # quicker than getattr, which a parametrization needs
    names = f"{side}_factors", f"{side}_biases"
    factors, biases = [own[name] if name in own else getattr(model, name) for name in names]
    return Unknowns(factors.detach(), None if biases is None else biases.detach())


def set_rows(
    model: MatrixFactorization, side: Side, rows: Any, table: Tensor, write: Any = setitem
) -> None:
    """From a table [rows, 1 + rank] that starts with the biases."""
    factors, biases, *_ = table_of(model, side)
    write(factors, rows, table[:, 1:].clamp(min=0) if model.objective.nonnegative else table[:, 1:])
    if biases is not None:
        write(biases, rows, table[:, 0])


def add_ids(model: MatrixFactorization, ids: dict[Side, Ids]) -> None:
    model._add_ids(ids.get("user", model.user_ids), ids.get("item", model.item_ids))


def row_solver(model: MatrixFactorization, cache: Cache | None = None) -> RowSolver:
    """The one for the model's objective."""
    parts: dict[str, Any] = model._modules
    tables, features = {side: table_of(model, side) for side in SIDES}, _features(model)
    cache = cache or Cache()
    shared = model.objective, tables, model.mean, model.scale, features, model.interactions, cache
    if "posterior" in parts:
        return BayesianSolver(*shared, parts["posterior"], parts.get("time_effects"))
    if model.objective.implicit:
        return ImplicitSolver(*shared, parts.get("discounts"))
    return RowSolver(*shared)


def blended_scorers(model: MatrixFactorization) -> Blended:
    """Of a model that `Blend` has trained."""
    return cast(Blended, model._scorers()[0])


def read_model(path: StrPath, restore_recipe: Any) -> Recommender:
    """On the CPU. `restore_recipe` makes a trainer of what `save` wrote for it."""
    with files.reading_model(path) as (data, tables, settings):
        kind = {"factorization": MatrixFactorization, "recommender": Recommender}[settings["model"]]
        model = kind._from_tables(len(data.user_ids), len(data.item_ids), tables, settings)
        model.user_ids, model.item_ids, model.interactions = data
        model.history = [dict(epoch) for epoch in settings["history"]]
        model.recipe = settings["recipe"] and restore_recipe(**settings["recipe"])
    return model


def _features(model: MatrixFactorization) -> dict[Side, SideFeatures]:
    children = [each for each in model._modules.values() if isinstance(each, SideFeatures)]
    return {each.settings["side"]: each for each in children}


def _check_factors_fit(
    num_users: int, num_items: int, rank: int, device: torch.device, dtype: torch.dtype
) -> None:
    check_integer("num_users", num_users, 1, MAX_ROWS)
    check_integer("num_items", num_items, 1, MAX_ROWS)
    check_integer("rank", rank, 1, MAX_RANK)
    needed = (int(num_users) + int(num_items)) * int(rank) * dtype.itemsize
    memory = total_memory(device)
    if memory is not None and needed > memory:
        raise InputError(
            f"factors of rank {rank} for {num_users:,} users and {num_items:,} items need "
            f"{needed / 1e9:,.1f} GB, and {device} has {memory / 1e9:,.1f} GB of memory; "
            "lower the rank"
        )
