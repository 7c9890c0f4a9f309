"""What a Gibbs fit knows beyond its mean: posterior variances, noise and priors."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import pattern_product
from torchls._core.tensors import padded, take_known
from torchls.completion.models.base.files import require
from torchls.completion.models.parts.part import Pairs, Part, Sizes
from torchls.completion.models.prior import Prior, as_table, count_features
from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import Unknowns

_BLOCK = 2**20  # numbers gathered at a time
# The fields that have a row for each id, and whose.
_SIDE_OF_ROWS: dict[str, Side] = {
    "picked_biases": "user",
    "user_noise": "user",
    "item_noise": "item",
    "user_histories": "item",
    "item_histories": "user",
}


@dataclass(frozen=True, eq=False)
class Posterior(Part, name="spread"):
    """In standardized units. The fields are stored in model files: never rename one."""

    noise_variance: Tensor  # 0-d, of a rating with the typical weight
    user_variances: Tensor  # [users, 1 + rank]: the bias's, then the factor's
    item_variances: Tensor
    user_prior: Tensor  # [3, 1 + rank]: the coefficients of `count_features`, then the variances
    item_prior: Tensor
    # Format 1 has none of these.
    user_unknown: Tensor | None = None  # [1 + rank]: the variances of a row without ratings
    item_unknown: Tensor | None = None
    picked_biases: Tensor | None = None  # [users]: the expected bias of an unknown item they rate
    later_ratings: Tensor | None = None  # 0-d: see `returning_shift`
    user_noise: Tensor | None = None  # [users]: the noise variance is multiplied by 1 + this
    item_noise: Tensor | None = None
    user_histories: Tensor | None = None  # [items, 1 + rank]: what each adds to its raters' centers
    item_histories: Tensor | None = None  # [users, 1 + rank]
    typical_weight: Tensor | None = None  # 0-d
    drift_variance: Tensor | None = None  # 0-d, of all the time effects of a rating

    def variance(self, user_factors: Tensor, item_factors: Tensor, pairs: Pairs) -> Tensor:
        """Of new ratings, but for time effects. Takes all parameters as independent."""
        step = max(1, _BLOCK // user_factors.shape[1])
        parts = []
        for users, items in zip(
            pairs.user_rows.split(step), pairs.item_rows.split(step), strict=True
        ):
            p, p_variance, user_bias_variance = self._moments("user", user_factors, users)
            q, q_variance, item_bias_variance = self._moments("item", item_factors, items)
            products = p.square() * q_variance + (q.square() + q_variance) * p_variance
            noise = self.noise_variance * self._noise("user", users) * self._noise("item", items)
            parts.append(products.sum(1) + user_bias_variance + item_bias_variance + noise)
        return torch.cat(parts)

    def returning_shift(self, counts: Tensor) -> Tensor:
        """Of the center of the bias of users with so many ratings, given that they come back.

        Whoever is asked about has more ratings to come, and so belongs further along the trend.
        """
        counts = counts.to(self.user_prior).clamp(min=1)
        later = 0.0 if self.later_ratings is None else self.later_ratings
        return self.user_prior[1, 0] * (1 + later / counts).log()

    def offsets(self, pairs: Pairs) -> Tensor | None:
        if self.picked_biases is None:
            return None
        return take_known(self.picked_biases, pairs.user_rows.masked_fill(pairs.item_rows >= 0, -1))

    def grown(self, num_users: int, num_items: int) -> "Posterior":
        lengths, longer = dict(zip(SIDES, (num_users, num_items), strict=True)), {}
        for name, side in _SIDE_OF_ROWS.items():
            if (table := getattr(self, name)) is not None:
                longer[name] = padded(table, lengths[side])
        for side, length in lengths.items():
            variances = getattr(self, f"{side}_variances")
            unknown = self._unknown(side).expand(length - len(variances), -1)
            longer[f"{side}_variances"] = torch.cat([variances, unknown])
        return dataclasses.replace(self, **longer)

    def moved(self, convert: Callable[[Tensor], Tensor]) -> "Posterior":
        return Posterior(**{name: convert(tensor) for name, tensor in self.stored()[0].items()})

    def solve(self, task: RowTask) -> Unknowns:
        """The rows' posterior means. A fold-in also overwrites their variances."""
        prior = self._prior(task)
        task = task._replace(rows=task.rows._replace(weights=self._weights(task)))
        task = task.compact() if task.numbers is None else task
        others, rows, noise_variance = as_table(task.fixed), task.rows, self._all_noise()
        table, _ = prior.solve_posterior(
            task.solve, others, noise_variance, (task.mean, task.scale)
        )
        if task.numbers is not None:
            sizes = rows.offsets.diff()
            if rows.weights is not None:
                sizes = torch.segment_reduce(rows.weights, "sum", lengths=sizes)
            squares = others[rows.columns.unique()].square().mean(0)
            variances = prior.rough_variances(sizes.to(others) / noise_variance, squares)
            getattr(self, f"{task.side}_variances")[task.numbers] = variances
        return Unknowns(table[:, 1:], table[:, 0])

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return {name: tensor for name, tensor in vars(self).items() if tensor is not None}, {}

    @classmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        require(sizes.biases, "it has variances and no biases")
        posterior, width = cls(**tensors), 1 + sizes.rank
        lengths = dict(zip(SIDES, sizes[:2], strict=True))
        shapes: dict[str, tuple[int, ...]] = {"picked_biases": (sizes.num_users,)}
        for side, length in lengths.items():
            shapes |= {
                f"{side}_variances": (length, width),
                f"{side}_prior": (3, width),
                f"{side}_unknown": (width,),
                f"{side}_noise": (length,),
                f"{side}_histories": (lengths[other(side)], width),
            }
        for name, tensor in tensors.items():
            fits = tensor.shape == shapes.get(name, ()) and tensor.is_floating_point()
            require(fits, "its variances do not fit its factors")
        require(posterior._is_possible(), "its variances are impossible")
        return posterior

    def _is_possible(self) -> bool:
        positive = [
            self.noise_variance,
            self.typical_weight,
            self.user_prior[2],
            self.item_prior[2],
        ]
        positive += [
            None if each is None else 1 + each for each in (self.user_noise, self.item_noise)
        ]
        others = (
            self.user_variances,
            self.item_variances,
            self.user_unknown,
            self.item_unknown,
            self.drift_variance,
            self.later_ratings,
        )
        return all(each is None or each.min() > 0 for each in positive) and all(
            each is None or each.min() >= 0 for each in others
        )

    def _prior(self, task: RowTask) -> Prior:
        stacked, (offsets, columns, *_) = getattr(self, f"{task.side}_prior"), task.rows
        counts = offsets.diff()
        centers = count_features(counts, stacked)[:, 1:] * stacked[1] + stacked[0]
        if (histories := getattr(self, f"{task.side}_histories")) is not None:
            centers += (
                pattern_product(offsets, columns, histories) / counts.to(centers).sqrt()[:, None]
            )
        if task.side == "user":
            centers[:, 0] += self.returning_shift(counts)
        if task.centers is not None:
            centers += task.centers
        return Prior(centers, stacked[2].cpu().double().numpy())

    def _weights(self, task: RowTask) -> Tensor | None:
        """Each entry's precision, in units of 1 / `_all_noise`."""
        weights, (offsets, columns, values, _) = task.rows.weights, task.rows
        if weights is not None and self.typical_weight is not None:
            weights = weights / float(self.typical_weight)
        if self.user_noise is None:
            return weights
        noise = self._noise(other(task.side), columns.long())
        if task.numbers is not None:
            noise = noise * self._noise(task.side, task.numbers.repeat_interleave(offsets.diff()))
        relative = (1 + (noise - 1) * (self.noise_variance / self._all_noise())).to(values)
        return (1 if weights is None else weights) / relative

    def _all_noise(self) -> float:
        """New rows are solved without times, so that their time effects are noise too."""
        drift = 0.0 if self.drift_variance is None else float(self.drift_variance)
        return float(self.noise_variance) + drift

    def _noise(self, side: Side, rows: Tensor) -> Tensor:
        excess = getattr(self, f"{side}_noise")
        return (
            torch.ones_like(self.noise_variance) if excess is None else 1 + take_known(excess, rows)
        )

    def _unknown(self, side: Side) -> Tensor:
        variances = getattr(self, f"{side}_unknown")
        return getattr(self, f"{side}_prior")[2] if variances is None else variances

    def _moments(self, side: Side, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variances = take_known(getattr(self, f"{side}_variances"), rows)
        unknown = (rows < 0).to(table.device).unsqueeze(1)
        variances = torch.where(unknown, self._unknown(side), variances)
        return take_known(table, rows), variances[:, 1:], variances[:, 0]
