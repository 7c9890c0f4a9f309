"""What a Gibbs fit (BPMF) knows beyond its mean: posterior variances, noise and priors."""

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import SparseRows, pattern_product
from torchls._core.tensors import take_known
from torchls.completion.models.component import Component, lengthened, require
from torchls.completion.models.prior import Prior, count_features

_BLOCK = 2**20  # numbers gathered at a time
_REQUIRED = ("noise_variance", "user_variances", "item_variances", "user_prior", "item_prior")


class Posterior(Component):
    """In standardized units. The annotations below are its buffers, and so part of the format."""

    noise_variance: Tensor  # 0-d, of a rating with the typical weight
    user_variances: Tensor  # [users, 1 + rank]: the bias's, then the factor's
    item_variances: Tensor
    user_prior: Tensor  # [3, 1 + rank]: the coefficients of `count_features`, then the variances
    item_prior: Tensor
    user_unknown: Tensor | None  # [1 + rank]: the variances of a row without ratings
    item_unknown: Tensor | None
    picked_biases: Tensor | None  # [users]: the expected bias of an unknown item that they rate
    later_ratings: Tensor | None  # 0-d: see `returning_shift`
    user_noise: Tensor | None  # [users]: the noise variance is multiplied by 1 + this
    item_noise: Tensor | None
    user_histories: Tensor | None  # [items, 1 + rank]: what each adds to its raters' centers
    item_histories: Tensor | None  # [users, 1 + rank]
    typical_weight: Tensor | None  # 0-d
    drift_variance: Tensor | None  # 0-d, of all the time effects of a rating

    def __init__(self, **tensors: Tensor | None) -> None:
        names = Posterior.__annotations__.keys()
        require(set(_REQUIRED) <= tensors.keys() <= names, "its posterior has the wrong parts")
        super().__init__({name: tensors.get(name) for name in names})

    def variance(
        self, user_factors: Tensor, item_factors: Tensor, user_rows: Tensor, item_rows: Tensor
    ) -> Tensor:
        """Of new ratings, without time effects. Treats all parameters as independent."""
        step = max(1, _BLOCK // user_factors.shape[1])
        parts = []
        for users, items in zip(user_rows.split(step), item_rows.split(step), strict=True):
            p, p_variance, user_bias_variance = self._moments("user", user_factors, users)
            q, q_variance, item_bias_variance = self._moments("item", item_factors, items)
            products = p.square() * q_variance + (q.square() + q_variance) * p_variance
            noise = self.noise_variance * self._noise("user", users) * self._noise("item", items)
            parts.append(products.sum(1) + user_bias_variance + item_bias_variance + noise)
        return torch.cat(parts)

    def returning_shift(self, counts: Tensor) -> Tensor:
        """The shift of the prior mean of the bias of users who have n = `counts` ratings so far.

        That mean is linear in log(n). A user who needs a prediction is about to rate more, so it
        is taken at log(n + later_ratings).
        """
        counts = counts.to(self.user_prior).clamp(min=1)
        later = 0.0 if self.later_ratings is None else self.later_ratings
        return self.user_prior[1, 0] * (1 + later / counts).log()

    def prior(self, side: Side, rows: SparseRows, feature_centers: Tensor | None) -> Prior:
        """Of rows with these ratings."""
        stacked, counts = getattr(self, f"{side}_prior"), rows.offsets.diff()
        centers = count_features(counts, stacked)[:, 1:] * stacked[1] + stacked[0]
        if (histories := getattr(self, f"{side}_histories")) is not None:
            sums = pattern_product(rows.offsets, rows.columns, histories)
            centers += sums / counts.to(centers).sqrt()[:, None]
        if side == "user":
            centers[:, 0] += self.returning_shift(counts)
        if feature_centers is not None:
            centers += feature_centers
        return Prior(centers, stacked[2].cpu().double().numpy())

    def total_noise(self) -> float:
        """New rows are solved without times, so their time effects count as noise."""
        drift = 0.0 if self.drift_variance is None else float(self.drift_variance)
        return float(self.noise_variance) + drift

    def precisions(self, side: Side, rows: SparseRows, indices: Tensor | None) -> Tensor | None:
        """Of each rating, in units of 1 / `total_noise`. None if all are 1."""
        weights = rows.weights
        if weights is not None and self.typical_weight is not None:
            weights = weights / float(self.typical_weight)
        if self.user_noise is None:
            return weights
        noise = self._noise(other(side), rows.columns.long())
        if indices is not None:
            noise = noise * self._noise(side, indices.repeat_interleave(rows.offsets.diff()))
        relative = (1 + (noise - 1) * (self.noise_variance / self.total_noise())).to(rows.values)
        return (1 if weights is None else weights) / relative

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        self._require_floats(**self._shapes(num_users, num_items, 1 + rank))
        priors = self.user_prior[2], self.item_prior[2]
        require(all(each.min() > 0 for each in priors), "its prior variances are not positive")
        for name, tensor in self.named_buffers():
            if name in ("noise_variance", "typical_weight"):
                require(tensor > 0, f"its {name} is not positive")
            elif name in ("user_noise", "item_noise"):
                require(tensor.min() > -1, f"its {name} makes a variance negative")
            elif name.endswith(("variance", "variances", "unknown", "ratings")):
                require(tensor.min() >= 0, f"its {name} is negative")

    def grow(self, num_users: int, num_items: int) -> None:
        fills = {f"{side}_variances": self._unknown(side) for side in SIDES}
        for name, shape in self._shapes(num_users, num_items, self.user_prior.shape[1]).items():
            if (table := getattr(self, name)) is not None and table.shape != shape:
                setattr(self, name, lengthened(table, shape[0], fills.get(name, 0)))

    def _shapes(self, num_users: int, num_items: int, width: int) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(Posterior.__annotations__, ())
        lengths = dict(zip(SIDES, (num_users, num_items), strict=True))
        for side, length in lengths.items():
            shapes |= {
                f"{side}_variances": (length, width),
                f"{side}_prior": (3, width),
                f"{side}_unknown": (width,),
                f"{side}_noise": (length,),
                f"{side}_histories": (lengths[other(side)], width),
            }
        return shapes | {"picked_biases": (num_users,)}

    def _noise(self, side: Side, rows: Tensor) -> Tensor:
        if (excess := getattr(self, f"{side}_noise")) is None:
            return torch.ones_like(self.noise_variance)
        return 1 + take_known(excess, rows)

    def _unknown(self, side: Side) -> Tensor:
        variances = getattr(self, f"{side}_unknown")
        return getattr(self, f"{side}_prior")[2] if variances is None else variances

    def _moments(self, side: Side, table: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variances = take_known(getattr(self, f"{side}_variances"), rows)
        unknown = (rows < 0).to(table.device).unsqueeze(1)
        variances = torch.where(unknown, self._unknown(side), variances)
        return take_known(table, rows), variances[:, 1:], variances[:, 0]
