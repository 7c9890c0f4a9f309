"""What a Gibbs fit knows beyond its mean: posterior variances, noise and priors."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchls.completion._predict import take_known
from torchls.completion._prior import Prior
from torchls.completion._sides import SIDES, Side, parameters

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization

_BLOCK = 2**20  # numbers gathered at a time


@dataclass(frozen=True, eq=False)
class Spread:
    """In standardized units. The fields are stored in model files: never rename one."""

    noise_variance: Tensor  # 0-d
    user_variances: Tensor  # [users, 1 + rank]: the bias's, then the factor's
    item_variances: Tensor
    user_prior: Tensor  # [3, 1 + rank]: a Prior's trend, then its variances
    item_prior: Tensor

    def prior(self, side: Side, like: Tensor) -> Prior:
        stacked = getattr(self, f"{side}_prior").to(like)
        return Prior(stacked[:2], stacked[2])

    @torch.no_grad()
    def std(self, model: "MatrixFactorization", user_rows: Tensor, item_rows: Tensor) -> Tensor:
        """Takes all parameters as independent. A row of -1 has the prior's variance."""
        step = max(1, _BLOCK // model.rank)
        parts = []
        for users, items in zip(user_rows.split(step), item_rows.split(step), strict=True):
            p, p_variance, user_bias_variance = self._moments(model, "user", users)
            q, q_variance, item_bias_variance = self._moments(model, "item", items)
            products = p.square() * q_variance + (q.square() + q_variance) * p_variance
            parts.append(products.sum(1) + user_bias_variance + item_bias_variance)
        return (torch.cat(parts) + float(self.noise_variance)).sqrt() * model.scale

    def check(self, model: "MatrixFactorization") -> None:
        """Raise ValueError unless this could be the spread of that model."""
        width = 1 + model.rank
        shapes = [(), (model.num_users, width), (model.num_items, width), (3, width), (3, width)]
        for tensor, shape in zip(vars(self).values(), shapes, strict=True):
            if tensor.shape != shape or not tensor.is_floating_point():
                raise ValueError("its variances do not fit its factors")
            if not tensor.isfinite().all():
                raise ValueError("its variances hold NaN or infinity")
        priors = [self.prior(side, self.noise_variance).variances for side in SIDES]
        if (
            model.user_biases is None
            or min(tensor.min() for tensor in (self.user_variances, self.item_variances)) < 0
            or min(tensor.min() for tensor in (self.noise_variance, *priors)) <= 0
        ):
            raise ValueError("its variances are impossible")

    def _moments(
        self, model: "MatrixFactorization", side: Side, rows: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        factors = take_known(parameters(model, side).factors, rows)
        variances = take_known(getattr(self, f"{side}_variances"), rows).to(factors)
        unknown = (rows < 0).to(factors.device).unsqueeze(1)
        variances = torch.where(unknown, self.prior(side, factors).variances, variances)
        return factors, variances[:, 1:], variances[:, 0]
