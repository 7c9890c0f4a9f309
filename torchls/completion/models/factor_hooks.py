"""What a factorization supplies to the methods that all models share."""

from collections.abc import Callable
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_integer
from torchls._core.memory import total_memory
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import MAX_ROWS, SparseRows
from torchls._core.tensors import padded, take_known
from torchls.completion.models import similarity
from torchls.completion.models.base.hooks import Goal
from torchls.completion.models.objective import Objective
from torchls.completion.models.one_request import Views
from torchls.completion.models.parts import Pairs, Part, SideFeatures
from torchls.completion.models.prior import as_table
from torchls.completion.models.recommender import Recommender
from torchls.completion.models.solving import explicit, implicit, influence
from torchls.completion.models.solving.task import RowTask
from torchls.errors import DataError, InputError
from torchls.kernels.pairs import pair_products
from torchls.kernels.rows import RowProblem, Unknowns
from torchls.kernels.top_k import Scores

MAX_RANK = 4096

_LARGEST_VALUE = {dtype: torch.finfo(dtype).max ** 0.5 for dtype in (torch.float32, torch.float64)}


class FactorModel(Recommender):
    """`MatrixFactorization` without its constructor, its own methods and its files."""

    user_factors: nn.Parameter
    item_factors: nn.Parameter
    user_biases: nn.Parameter | None
    item_biases: nn.Parameter | None
    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    _objective: Objective
    _parts: dict[str, Part]  # replaced, never changed, as copies of the model may share it

    def _attach(self, part: Part) -> None:
        self._parts = self._parts | {part.name: part}

    def _table(self, side: Side) -> Unknowns:
        """A side's factors and biases, sharing the model's memory."""
        factors, biases = getattr(self, f"{side}_factors"), getattr(self, f"{side}_biases")
        return Unknowns(factors.detach(), None if biases is None else biases.detach())

    def _set_rows(self, side: Side, rows: Tensor | slice, table: Tensor) -> None:
        """From a table [rows, 1 + rank] that starts with the biases."""
        factors, biases, *_ = self._table(side)
        factors[rows] = table[:, 1:].clamp(min=0) if self._objective.nonnegative else table[:, 1:]
        if biases is not None:
            biases[rows] = table[:, 0]

    def _features(self, side: Side) -> SideFeatures | None:
        return cast(SideFeatures | None, self._parts.get(SideFeatures.of(side).name))

    def _row_problem(self, side: Side, cg_steps: int = 0) -> RowProblem:
        """The problem of one side's rows, with the other side as it is now."""
        fixed = self._table(other(side))
        return self._objective.problem(side, fixed, float(self.mean), float(self.scale), cg_steps)

    @property
    def _goal(self) -> Goal:
        return "ranking" if self._objective.implicit else "rating"

    @property
    def _typical_value(self) -> float:
        return (self._objective.log_unit or 1.0) if self._objective.implicit else float(self.mean)

    def _user_scores(self, user_rows: Tensor) -> Scores:
        factors, biases, *_ = self._table("user")
        rows = user_rows.to(factors.device)
        users = Unknowns(factors.index_select(0, rows), None if biases is None else biases[rows])
        return self._scores(users, lambda: self._histories(user_rows))

    def _basket_scores(self, baskets: SparseRows) -> Scores:
        return self._scores(self._solved("user", None, baskets), lambda: baskets)

    def _scores(self, users: Unknowns, histories: Callable[[], SparseRows]) -> Scores:
        keys, key_biases, *_ = self._table("item")
        shape = users.factors.shape[0], keys.shape[0]
        shift, scale = self.mean.item(), self.scale.item()
        scores = Scores(
            shape, users.factors, keys, key_biases, users.biases, shift=shift, scale=scale
        )
        for part in self._parts.values():
            scores = part.scored(scores, histories)
        return scores

    def _one_request(self) -> Views:
        views = self._cache.views
        if views is None or not views.are_of(self):
            views = self._cache.views = Views(self)
        return views

    def _shares(self, user_row: Tensor, item_row: int, history: SparseRows) -> Tensor:
        task = self._task("user", user_row, history)
        for part in self._parts.values():
            task = part.prepared(task)
        return influence.shares(task, item_row, self._table("user").factors[int(user_row)])

    def _general_scores(self) -> Scores:
        factors, appeal, *_ = self._table("item")
        if appeal is None and self._goal == "ranking":
            return super()._general_scores()
        if appeal is None:
            users = int(self._seen.rated("user").sum()) or self.num_users
            appeal = factors @ (self.user_factors.detach().sum(dim=0) / users)
        shift, scale = self.mean.item(), self.scale.item()
        return Scores((1, len(appeal)), key_biases=appeal, shift=shift, scale=scale)

    def _similarities(self, side: Side, rows: Tensor, plain: bool) -> tuple[Scores, float]:
        factors, counts = self._table(side).factors, None if plain else self._seen.counts(side)
        keys = self._cache.get(
            ("directions", side), factors, lambda: similarity.keys(factors, counts), counts
        )
        return similarity.cosines(factors, rows, keys), -torch.inf

    @torch.no_grad()
    def _predict(self, user_rows: Tensor, item_rows: Tensor, times: Tensor | None = None) -> Tensor:
        pairs = Pairs(user_rows, item_rows, times, self._histories)
        device = self.user_factors.device
        user_rows, item_rows = user_rows.to(device), item_rows.to(device)
        products = pair_products(
            self.user_factors, self.item_factors, user_rows.clamp(min=0), item_rows.clamp(min=0)
        )
        products.masked_fill_((user_rows < 0) | (item_rows < 0), 0)
        for part in self._parts.values():
            if (offsets := part.offsets(pairs)) is not None:
                products += offsets.to(products)
        return self._clipped(self._rating(products, take_known, user_rows, item_rows))

    def _clipped(self, scores: Tensor) -> Tensor:
        return scores.clamp_(self.low, self.high) if self._goal == "rating" else scores

    def _rating(
        self,
        products: Tensor,
        take: Callable[[Tensor, Tensor], Tensor],
        user_rows: Tensor,
        item_rows: Tensor,
    ) -> Tensor:
        """The model's formula."""
        for biases, rows in [(self.user_biases, user_rows), (self.item_biases, item_rows)]:
            if biases is not None:
                products = products + take(biases, rows.reshape(-1)).view(rows.shape)
        return torch.addcmul(self.mean, self.scale, products)

    def _has_parameters(self, side: Side, rows: Tensor) -> Tensor:
        factors, biases, *_ = self._table(side)
        nonzero = take_known(factors, rows).any(dim=1)
        return nonzero if biases is None else nonzero | (take_known(biases, rows) != 0)

    def _guessed(self, side: Side, rows: Tensor) -> Tensor:
        return (self._seen.counts(side)[rows] == 0) & (self._features(side) is not None)

    def _check_values(self, values: np.ndarray) -> None:
        largest = _LARGEST_VALUE.get(self.user_factors.dtype)
        if largest is None:
            raise InputError(
                "solving new rows needs a model in float32 or float64; call model.float() first"
            )
        if len(values) and float(np.abs(values).max()) > largest:
            raise DataError("these ratings overflow the model's dtype; give them on its scale")

    def _make_room(self, num_users: int, num_items: int) -> None:
        like, self._cache.views = self.user_factors, None
        check_factors_fit(num_users, num_items, like.shape[1], like.device, like.dtype)
        for side, length in zip(SIDES, (num_users, num_items), strict=True):
            for name in (f"{side}_factors", f"{side}_biases"):
                table = getattr(self, name)
                if table is not None and len(table) < length:
                    longer = padded(table.detach(), length)
                    setattr(self, name, nn.Parameter(longer, table.requires_grad))
        self._parts = {name: part.grown(num_users, num_items) for name, part in self._parts.items()}

    def _solve(self, side: Side, numbers: Tensor, rows: SparseRows) -> None:
        self._set_rows(side, numbers, as_table(self._solved(side, numbers, rows)))
        task = self._task(side, numbers, rows)
        self._parts = {name: part.learned(task) for name, part in self._parts.items()}

    def _task(self, side: Side, numbers: Tensor | None, rows: SparseRows) -> RowTask:
        fixed, scaling = self._table(other(side)), (self.mean.item(), self.scale.item())
        return RowTask(
            side, numbers, rows, fixed, self._objective, *scaling, self._seen, self._cache
        )

    @full_precision
    def _solved(self, side: Side, numbers: Tensor | None, rows: SparseRows) -> Unknowns:
        task = self._task(side, numbers, rows)
        for part in self._parts.values():
            task = part.prepared(task)
        for part in self._parts.values():
            if (solved := part.solve(task)) is not None:
                return solved
        return implicit.solve(task) if self._objective.implicit else explicit.solve(task)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._access.writing():
            self._parts = {name: part.moved(fn) for name, part in self._parts.items()}
            return super()._apply(fn, recurse)


def check_factors_fit(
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
