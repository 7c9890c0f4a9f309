"""The model of user and item factors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchls._core.checks import check_flags, check_integer
from torchls._core.memory import total_memory
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import MAX_ROWS, SparseRows
from torchls._core.storage import prefixed, take_prefixed
from torchls._core.tensors import padded, take_known
from torchls.completion.models.files import require
from torchls.completion.models.objective import Objective
from torchls.completion.models.posterior import Posterior
from torchls.completion.models.recommender import Device, Goal, Recommender
from torchls.completion.ranking import TopItems
from torchls.completion.ranking.top_k import Scorer, check_rankable, top_scores
from torchls.data import Ratings
from torchls.data.internal import check_ratings
from torchls.errors import DataError, InputError
from torchls.kernels import choose
from torchls.kernels.rows import RowProblem, Unknowns, solve_rows

MAX_RANK = 4096

_INITIAL_STD = 0.1
_SCALING = ("mean", "scale", "low", "high")
# Factor entries gathered at a time: what a CPU's cache holds, or enough to keep a GPU busy.
_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**25


class MatrixFactorization(Recommender, kind="factorization"):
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
        self._objective = Objective()
        self._posterior: Posterior | None = None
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
        self.history, self._posterior = [], None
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
    def predict_std(self, users: Any, items: Any) -> Tensor:
        """Predictive standard deviations [n], noise included, for a model trained by `Gibbs`."""
        if self._posterior is None:
            raise InputError("this model has no predictive uncertainty; train it with Gibbs")
        rows = self._paired_rows(users, items)
        variance = self._posterior.variance(self.user_factors, self.item_factors, *rows)
        return variance.sqrt() * self.scale

    @torch.no_grad()
    def similar_items(self, items: Any, k: int = 10) -> TopItems:
        """For each item, the k others whose factors have the largest cosine with its own.

        The result has the form of `recommend`'s. An unknown item gets an empty list.
        """
        check_integer("k", k, 1)
        item_rows = self._rows("item", items)
        check_rankable(self.item_factors)
        tiny = torch.finfo(self.item_factors.dtype).tiny
        directions = nn.functional.normalize(self.item_factors, dim=1, eps=tiny)

        def scorer(columns: Tensor) -> Scorer:
            keys = take_known(directions, columns).T.contiguous()
            return lambda rows: take_known(directions, rows) @ keys

        def itself(block: slice) -> tuple[Tensor, Tensor]:
            rows = item_rows[block].clamp(min=0)
            return torch.arange(len(rows), device="cpu"), rows

        known = self._known("item").nonzero()[:, 0]
        scores, rows = top_scores(scorer, item_rows, self.num_items, known, k, itself)
        scores = scores.cpu().masked_fill_((item_rows < 0).unsqueeze(1), -torch.inf)
        return TopItems._of(self.item_ids, scores, rows)

    def extra_repr(self) -> str:
        return (
            f"num_users={self.num_users}, num_items={self.num_items}, rank={self.rank}, "
            f"biases={self.user_biases is not None}, sparse={self.sparse}"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_spread" in state:  # its name in older pickles
            state["_posterior"] = state.pop("_spread")
        super().__setstate__(state)

    @property
    def _goal(self) -> Goal:
        return "ranking" if self._objective.implicit else "rating"

    def _rating(
        self,
        products: Tensor,
        take: Callable[[Tensor, Tensor], Tensor],
        user_rows: Tensor,
        item_rows: Tensor | None,
    ) -> Tensor:
        """The model's formula. Without `item_rows`, the products include the items' biases."""
        for biases, rows in [(self.user_biases, user_rows), (self.item_biases, item_rows)]:
            if biases is not None and rows is not None:
                products = products + take(biases, rows.reshape(-1)).view(rows.shape)
        return torch.addcmul(self.mean, self.scale, products)

    @torch.no_grad()
    def _predict(self, user_rows: Tensor, item_rows: Tensor) -> Tensor:
        device = self.user_factors.device
        step = (_CPU_BLOCK if device.type == "cpu" else _DEVICE_BLOCK) // self.rank
        products = self.user_factors.new_empty(len(user_rows))
        user_rows, item_rows = user_rows.to(device), item_rows.to(device)
        blocks = (part.split(step) for part in (user_rows.clamp(min=0), item_rows.clamp(min=0)))
        for out, users, items in zip(products.split(step), *blocks, strict=True):
            terms = self.user_factors.index_select(0, users)
            torch.sum(terms.mul_(self.item_factors.index_select(0, items)), dim=1, out=out)
        products.masked_fill_((user_rows < 0) | (item_rows < 0), 0)
        predictions = self._rating(products, take_known, user_rows, item_rows)
        return predictions.clamp_(self.low, self.high) if self._goal == "rating" else predictions

    def _scorer(self, item_rows: Tensor) -> Scorer:
        # One more dimension adds the items' general appeal: to everyone's scores where it is the
        # item bias, and otherwise only to those of unknown users, whose factors are zero.
        keys = torch.column_stack([self.item_factors, self._general_appeal()])
        check_rankable(keys)
        keys = take_known(keys, item_rows).T.contiguous()

        def score(user_rows: Tensor) -> Tensor:
            queries = take_known(self.user_factors, user_rows)
            check_rankable(queries)
            follows_appeal = (user_rows < 0) | (self.item_biases is not None)
            return torch.column_stack([queries, follows_appeal.to(queries)]) @ keys

        return score

    def _finished(self, scores: Tensor, user_rows: Tensor) -> Tensor:
        if self.user_biases is not None:
            check_rankable(take_known(self.user_biases, user_rows))
        return self._rating(scores, take_known, user_rows.unsqueeze(1), None)

    def _general_appeal(self) -> Tensor:
        """What is expected of each item when nothing is known of the user."""
        if self.item_biases is not None:
            return self.item_biases
        users = (self._seen.user_counts > 0).sum().item() or self.num_users
        if self._goal == "ranking":
            return (self._seen.item_counts / users).to(self.item_factors)
        return self.item_factors @ (self.user_factors.sum(dim=0) / users)

    def _learned(self, side: Side, rows: Tensor) -> Tensor:
        """A row without ratings counts if its parameters are not all zero."""
        unrated = rows[(rows >= 0) & (self._seen.counts(side)[rows] == 0)].unique()
        if len(unrated) == 0:
            return rows
        factors, biases, *_ = self._table(side)
        nonzero = take_known(factors, unrated).any(dim=1)
        if biases is not None:
            nonzero |= take_known(biases, unrated) != 0
        return rows.masked_fill(torch.isin(rows, unrated[~nonzero.cpu()]), -1)

    def _table(self, side: Side) -> Unknowns:
        """A side's factors and biases, sharing the model's memory."""
        factors, biases = getattr(self, f"{side}_factors"), getattr(self, f"{side}_biases")
        return Unknowns(factors.detach(), None if biases is None else biases.detach())

    def _row_problem(self, side: Side, cg_steps: int = 0) -> RowProblem:
        """The problem of one side's rows, with the other side as it is now."""
        fixed = self._table(other(side))
        return self._objective.problem(side, fixed, float(self.mean), float(self.scale), cg_steps)

    def _make_room(self, num_users: int, num_items: int, values: Tensor) -> None:
        like = self.user_factors
        if like.dtype not in (torch.float32, torch.float64):
            raise InputError(
                "fold_in needs a model in float32 or float64; call model.float() first"
            )
        if not values.to(like.dtype).square().isfinite().all():
            raise DataError("these ratings overflow the model's dtype; give them on its scale")
        _check_factors_fit(num_users, num_items, self.rank, like.device, like.dtype)
        for side, length in zip(SIDES, (num_users, num_items), strict=True):
            for name in (f"{side}_factors", f"{side}_biases"):
                table = getattr(self, name)
                if table is not None and len(table) < length:
                    setattr(self, name, nn.Parameter(padded(table, length), table.requires_grad))
        if self._posterior is not None:
            self._posterior = self._posterior.grown(num_users, num_items)

    def _solve(self, side: Side, numbers: Tensor, rows: SparseRows) -> None:
        factors, biases, *_ = self._table(side)
        rows = rows._replace(values=self._objective.targets(rows.values))
        solve = functools.partial(solve_rows, choose("auto", factors.device)[0], rows)
        if self._posterior is None:
            solved = Unknowns(factors[numbers], None if biases is None else biases[numbers])
            solve(self._row_problem(side), solved)
        else:
            fixed, standardized = self._table(other(side)), (float(self.mean), float(self.scale))
            solved = self._posterior.fold_in(side, numbers, rows, fixed, solve, standardized)
        factors[numbers] = solved.factors
        if biases is not None and solved.biases is not None:
            biases[numbers] = solved.biases

    def _stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = dict(self.state_dict())
        if self._posterior is not None:
            tensors |= prefixed("spread", vars(self._posterior))
        return tensors, {"objective": dataclasses.asdict(self._objective), "sparse": self.sparse}

    @classmethod
    def _restored(
        cls, num_users: int, num_items: int, tensors: dict[str, Tensor], info: dict[str, Any]
    ) -> Self:
        posterior, like = take_prefixed("spread", tensors), tensors["user_factors"]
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
        if posterior:
            require(biases, "it has variances and no biases")
            model._posterior = Posterior(**posterior)
            model._posterior.check(*sizes)
        return model

    @torch.no_grad()
    def _adapt_to_ratings(self) -> None:
        """Set the buffers, and zero the factors of rows that training will never visit."""
        buffers = [self.mean, self.scale, self.low, self.high]
        for buffer, value in zip(buffers, self._initial_scaling, strict=True):
            buffer.fill_(value)
        if len(self._seen.columns):
            device = self.user_factors.device
            self.user_factors.masked_fill_((self._seen.user_counts == 0).to(device)[:, None], 0)
            self.item_factors.masked_fill_((self._seen.item_counts == 0).to(device)[:, None], 0)

    def _look_up(self, table: Tensor, rows: Tensor) -> Tensor:
        if not self.sparse:  # on CPUs its backward is quicker than an embedding's
            return table.index_select(0, rows.reshape(-1)).view(rows.shape + table.shape[1:])
        if table.dim() == 2:
            return nn.functional.embedding(rows, table, sparse=True)
        return table.gather(0, rows.reshape(-1).long(), sparse_grad=True).view(rows.shape)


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
