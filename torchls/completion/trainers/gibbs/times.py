"""Draws the time effects, and takes them out of the ratings that the row solves see.

Every process does this for all ratings. Where they are streamed, it happens in main memory.
"""

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import group
from torchls._core.storage import prefixed
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.time_effects import TimeEffects, warn_of_unit
from torchls.completion.trainers.gibbs.averaging import Tables
from torchls.completion.trainers.gibbs.cells import Cells
from torchls.completion.trainers.gibbs.chain import SideChain
from torchls.completion.training.resources import Resources
from torchls.data import Ratings
from torchls.kernels.pairs import pair_products

_USER_SPANS = (30 * 86_400, 86_400, 3600, 60, 1)  # a mood lasts, and so does a page of ratings
_ITEM_PERIODS = 12
_NUMBERS_PER_RATING = 16  # at the peak of a sweep


class TimeChain:
    """Its ratings are in the order of the users' rows."""

    def __init__(self, train: Ratings, model: MatrixFactorization, resources: Resources) -> None:
        budget = resources.memory_budget
        needed = _NUMBERS_PER_RATING * resources.dtype.itemsize * len(train)
        self._like = model.scale.cpu() if budget is not None and needed > budget else model.scale
        self._native, self._model, device = resources.backend == "native", model, self._like.device
        self._mean, self._scale = float(model.mean), float(model.scale)

        order = _order(train.user_rows, train.item_rows, train.num_users, train.num_items)
        users, items = train.user_rows[order], train.item_rows[order]
        self._rows: Tables = {"user": users.to(device), "item": items.to(device)}
        self._by_item = _order(items, users, train.num_items, train.num_users).to(device)
        self._values = train.values[order].to(self._like)
        self._weights = None if train.weights is None else train.weights[order].to(self._like)

        assert train.times is not None
        warn_of_unit(times := train.times[order])
        first, last = int(times.min()), int(times.max())
        period = (last - first) // _ITEM_PERIODS + 1
        self._cells = {
            "user": Cells(
                "user", users, times, first - first % _USER_SPANS[0], _USER_SPANS, self._like
            ),
            "item": Cells("item", items, times, first, [period], self._like),
        }

    def state(self) -> dict[str, Tensor]:
        return {
            name: tensor
            for side in SIDES
            for name, tensor in prefixed(f"{side}_times", self._cells[side].state()).items()
        }

    def draw(
        self, chains: dict[Side, SideChain], noise_variance: float, share: float, seed: int
    ) -> Tables:
        """Draw the effects and the biases. Returns each side's values without the effects."""
        like, generator = self._like, torch.Generator(self._like.device).manual_seed(seed)
        tables = {side: chain.draw.to(like) for side, chain in chains.items()}
        factors = (tables[side][:, 1:] for side in SIDES)
        products = pair_products(*factors, *self._rows.values(), native=self._native)
        residuals = (self._values - self._mean).div_(self._scale).sub_(products)
        precisions = products.fill_(1 / noise_variance)
        if self._weights is not None:
            precisions *= self._weights
        for side, chain in chains.items():
            if chain.row_noise is not None:
                precisions *= chain.row_noise.precisions.to(like).index_select(0, self._rows[side])

        for side, chain in chains.items():
            taken = self._cells[other(side)].of_ratings(chains[other(side)].draw[:, 0].to(like))
            pulls = torch.sub(residuals, taken, out=taken).mul_(precisions)
            prior = chain.prior.centers[:, 0].to(like), float(chain.prior.variances[0])
            biases = self._cells[side].draw(precisions, pulls, *prior, share, generator)
            chain.draw[:, 0] = biases.to(chain.draw) * chain.rated[:, 0]
        effects = self._cells["user"].of_ratings().add_(self._cells["item"].of_ratings())
        values = effects.mul_(-self._scale).add_(self._values)
        return {"user": values, "item": values.index_select(0, self._by_item)}

    def effects(self) -> TimeEffects:
        return TimeEffects.of(
            [level for cells in self._cells.values() for level in cells.levels(self._model.scale)]
        )


def _order(rows: Tensor, partners: Tensor, *shape: int) -> Tensor:
    """The ratings' numbers, stably sorted by row."""
    numbers = np.arange(len(rows), dtype=np.int32 if len(rows) < 2**31 else np.int64)
    return group(rows.numpy(), partners.numpy(), numbers, (shape[0], shape[1])).values
