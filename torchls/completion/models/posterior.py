"""What a Gibbs fit knows beyond its mean: posterior variances, noise and priors."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls._core.tensors import padded, take_known
from torchls.completion.models.parts import Part, Sizes
from torchls.completion.models.prior import Prior, as_table, count_features
from torchls.completion.models.solving.task import RowTask
from torchls.kernels.rows import Unknowns

_BLOCK = 2**20  # numbers gathered at a time


@dataclass(frozen=True, eq=False)
class Posterior(Part, name="spread"):
    """In standardized units. The fields are stored in model files: never rename one."""

    noise_variance: Tensor  # 0-d
    user_variances: Tensor  # [users, 1 + rank]: the bias's, then the factor's
    item_variances: Tensor
    user_prior: Tensor  # [3, 1 + rank]: a Prior's trend, then its variances
    item_prior: Tensor

    def prior(self, side: Side, like: Tensor) -> Prior:
        stacked = getattr(self, f"{side}_prior").to(like)
        return Prior(stacked[:2], stacked[2])

    def variance(
        self, user_factors: Tensor, item_factors: Tensor, user_rows: Tensor, item_rows: Tensor
    ) -> Tensor:
        """Of new ratings. Takes all parameters as independent; a row of -1 has the prior's."""
        step = max(1, _BLOCK // user_factors.shape[1])
        parts = []
        for users, items in zip(user_rows.split(step), item_rows.split(step), strict=True):
            p, p_variance, user_bias_variance = self._moments("user", user_factors, users)
            q, q_variance, item_bias_variance = self._moments("item", item_factors, items)
            products = p.square() * q_variance + (q.square() + q_variance) * p_variance
            parts.append(products.sum(1) + user_bias_variance + item_bias_variance)
        return torch.cat(parts) + float(self.noise_variance)

    def grown(self, num_users: int, num_items: int) -> "Posterior":
        users, items = (
            padded(self.user_variances, num_users),
            padded(self.item_variances, num_items),
        )
        return dataclasses.replace(self, user_variances=users, item_variances=items)

    def solve(self, task: RowTask) -> Unknowns:
        """The rows' posterior means. A fold-in also overwrites their variances."""
        task = task.compact() if task.numbers is None else task
        side, numbers, rows, fixed = task[:4]
        counts, noise_variance = rows.offsets.diff(), float(self.noise_variance)
        prior, others = self.prior(side, fixed.factors), as_table(fixed)
        table, _ = prior.solve_posterior(
            task.solve,
            fixed=others,
            features=count_features(counts, others),
            noise=others.new_zeros(len(counts), others.shape[1]),
            noise_variance=noise_variance,
            standardized=(task.mean, task.scale),
        )
        if numbers is None:
            return Unknowns(table[:, 1:], table[:, 0])
        # The variances come from the diagonal of an average rating's information.
        information = others[rows.columns.unique()].square().mean(0) / noise_variance
        information[0] = 1 / noise_variance
        precisions = 1 / prior.variances + counts.to(others).outer(information)
        variances = getattr(self, f"{side}_variances")
        variances[numbers] = precisions.reciprocal().to(variances)
        return Unknowns(table[:, 1:], table[:, 0])

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return vars(self), {}

    @classmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        if not sizes.biases:
            raise ValueError("it has variances and no biases")
        posterior = cls(**tensors)
        posterior.check(*sizes[:3])
        return posterior

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        """Raise ValueError unless this could belong to a model of those sizes."""
        width = 1 + rank
        shapes = [(), (num_users, width), (num_items, width), (3, width), (3, width)]
        for tensor, shape in zip(vars(self).values(), shapes, strict=True):
            if tensor.shape != shape or not tensor.is_floating_point():
                raise ValueError("its variances do not fit its factors")
        priors = [self.prior(side, self.noise_variance).variances for side in SIDES]
        if (
            min(tensor.min() for tensor in (self.user_variances, self.item_variances)) < 0
            or min(tensor.min() for tensor in (self.noise_variance, *priors)) <= 0
        ):
            raise ValueError("its variances are impossible")

    def _moments(self, side: Side, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factors = take_known(table, rows)
        variances = take_known(getattr(self, f"{side}_variances"), rows).to(factors)
        unknown = (rows < 0).to(factors.device).unsqueeze(1)
        variances = torch.where(unknown, self.prior(side, factors).variances, variances)
        return factors, variances[:, 1:], variances[:, 0]
