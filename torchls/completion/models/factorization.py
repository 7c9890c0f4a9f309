"""The model of user and item factors."""

import dataclasses
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_flags, check_integer
from torchls._core.sides import SIDES, Side
from torchls._core.storage import prefixed, take_prefixed
from torchls.completion.models.base.files import require
from torchls.completion.models.factor_hooks import FactorModel, check_factors_fit
from torchls.completion.models.objective import Objective
from torchls.completion.models.parts import Pairs, Part, Posterior, SideFeatures, Sizes, TimeEffects
from torchls.completion.models.recommender import Device, pair_times
from torchls.data import Ratings
from torchls.data.internal import Encoding, check_ratings, read_features
from torchls.errors import DataError, InputError

_INITIAL_STD = 0.1
_SCALING = ("mean", "scale", "low", "high")


class MatrixFactorization(FactorModel, kind="factorization"):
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

    `state_dict` holds the parameters and buffers. `save` adds ids, seen items and history.

    Example:
        >>> model = MatrixFactorization(num_users=5, num_items=7, rank=2)
        >>> model(torch.tensor([0, 4]), torch.tensor([6, 1])).shape
        torch.Size([2])
    """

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
        check_factors_fit(num_users, num_items, rank, like.device, like.dtype)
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
        self._objective = Objective()
        self._parts = {}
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
        mean, std, low, high = ratings._summary()
        if max(-low, high) > torch.finfo(model.mean.dtype).max:
            raise DataError(
                f"ratings from {low:g} to {high:g} overflow {model.mean.dtype}; "
                "rescale them or use dtype=torch.float64"
            )
        scale = std if standardize and high > low else 1.0
        model._adopt(ratings)
        model._initial_scaling = (mean if standardize else 0.0, scale, low, high)
        model._adapt_to_ratings()
        return model

    @property
    def rank(self) -> int:
        """Length of a factor."""
        return self.user_factors.shape[1]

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
        self.history, self._parts = [], {}
        self._adapt_to_ratings()

    def forward(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """Unclipped predictions for integer tensors of row numbers.

        Shape:
            The two inputs broadcast, and the output has their common shape.
        """
        users = self._look_up(self.user_factors, user_rows)
        products = (users * self._look_up(self.item_factors, item_rows)).sum(dim=-1)
        return self._rating(products, self._look_up, user_rows, item_rows)

    @torch.no_grad()
    def predict_std(self, users: Any, items: Any, times: Any = None) -> Tensor:
        """Predictive standard deviations [n], noise included, for a model trained by `Gibbs`.

        The arguments are those of `predict`.
        """
        if self._posterior is None:
            raise InputError("this model has no predictive uncertainty; train it with Gibbs")
        with self._access:
            rows = self._paired_rows(users, items)
            pairs = Pairs(*rows, pair_times(times, len(rows[0])), self._histories)
            variance = self._posterior.variance(self.user_factors, self.item_factors, pairs)
            if isinstance(effects := self._parts.get(TimeEffects.name), TimeEffects):
                variance += effects.variance(pairs)
        return variance.sqrt() * self.scale

    @property
    def features(self) -> dict[str, dict[str, str]]:
        """For "user" and "item", if the model has their features: how each column was read."""
        parts = {side: self._features(side) for side in SIDES}
        return {side: Encoding(part.rules).readings() for side, part in parts.items() if part}

    def add_items(self, features: Any) -> Self:
        """Add items that have no ratings yet, in place, and return the model.

        They can be predicted and recommended at once, and `fold_in` refines them when ratings
        come. Items that have ratings stay as they are until their next fold-in.

        Args:
            features: As `item_features` were given to `fit`, with the same columns.
        """
        return self._add("item", features)

    def add_users(self, features: Any) -> Self:
        """As `add_items`, for a model that was trained with `user_features`."""
        return self._add("user", features)

    def extra_repr(self) -> str:
        return (
            f"num_users={self.num_users}, num_items={self.num_items}, rank={self.rank}, "
            f"biases={self.user_biases is not None}, sparse={self.sparse}"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_spread" in state:  # the only part in older pickles
            posterior = state.pop("_spread")
            state["_parts"] = {} if posterior is None else {posterior.name: posterior}
        super().__setstate__(state)

    @property
    def _posterior(self) -> Posterior | None:
        return cast(Posterior | None, self._parts.get(Posterior.name))

    @full_precision
    @torch.no_grad()
    def _add(self, side: Side, source: Any) -> Self:
        if (part := self._features(side)) is None:
            raise InputError(
                f"this model has no {side} features; train it with {side}_features, or use "
                f"fold_in to add {side}s from their ratings"
            )
        features = read_features("features", source)
        centers, guesses = part.apply(features)
        with self._access.writing():
            self._add_ids(*(features.ids if each == side else self._ids(each) for each in SIDES))
            rows = self._ids(side).rows(features.ids)
            unrated = self._guessed(side, rows)
            self._set_rows(side, rows[unrated], guesses[unrated])
            self._attach(cast(SideFeatures, self._features(side)).with_centers(rows, centers))
        return self

    def _stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = dict(self.state_dict())
        info = {"objective": dataclasses.asdict(self._objective), "sparse": self.sparse}
        for name, part in self._parts.items():
            own, own_info = part.stored()
            tensors |= prefixed(name, own)
            info |= {name: own_info} if own_info else {}
        return tensors, info

    @classmethod
    def _restored(
        cls, num_users: int, num_items: int, tensors: dict[str, Tensor], info: dict[str, Any]
    ) -> Self:
        parts = {name: take_prefixed(name, tensors) for name in Part.kinds}
        like = tensors["user_factors"]
        require(all(each.dtype == like.dtype for each in tensors.values()), "its dtypes are mixed")
        sizes, biases = (num_users, num_items, like.shape[1]), "user_biases" in tensors
        model = cls(
            *sizes, biases=biases, sparse=bool(info["sparse"]), device="meta", dtype=like.dtype
        )
        model.load_state_dict(tensors, assign=True)  # checks the names and shapes
        mean, scale, low, high = (float(tensors[name]) for name in _SCALING)
        require(scale > 0 and low <= high, "its scale or range is impossible")
        model._initial_scaling = mean, scale, low, high
        model._objective = Objective(**info["objective"])
        for name, own in parts.items():
            if own or name in info:
                kind = Part.kinds[name]
                model._attach(kind.restored(Sizes(*sizes, biases), own, info.get(name, {})))
        return model

    @torch.no_grad()
    def _adapt_to_ratings(self) -> None:
        """Set the buffers, and zero the factors of rows that training will never visit."""
        buffers = [self.mean, self.scale, self.low, self.high]
        for buffer, value in zip(buffers, self._initial_scaling, strict=True):
            buffer.fill_(value)
        if self._seen.offsets[-1]:
            device = self.user_factors.device
            self.user_factors.masked_fill_((self._seen.user_counts == 0).to(device)[:, None], 0)
            self.item_factors.masked_fill_((self._seen.item_counts == 0).to(device)[:, None], 0)

    def _look_up(self, table: Tensor, rows: Tensor) -> Tensor:
        if not self.sparse:  # on CPUs its backward is quicker than an embedding's
            return table.index_select(0, rows.reshape(-1)).view(rows.shape + table.shape[1:])
        if table.dim() == 2:
            return nn.functional.embedding(rows, table, sparse=True)
        return table.gather(0, rows.reshape(-1).long(), sparse_grad=True).view(rows.shape)
