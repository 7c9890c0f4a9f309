"""Alternating least squares for clicks and play counts."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

from torchls._core.checks import check_choice
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.objective import Objective, user_item_pair
from torchls.completion.trainers.alternating import AlternatingTrainer
from torchls.completion.training.resources import Resources
from torchls.data import Ratings


@dataclass(frozen=True, kw_only=True)
class ImplicitALS(AlternatingTrainer):
    """Confidence-weighted factorization of implicit feedback (Hu, Koren and Volinsky, 2008).

    A pair's preference is 1 if its value v is positive, and 0 if v is negative, zero or missing.
    With n a user's or item's number of values, it minimizes

        sum over all pairs of confidence * (preference - p_u'q_i)^2
          + sum over users and items of (reg + reg_per_rating * n) |factor|^2.

    Args:
        confidence: "log" is 1 + alpha * log2(1 + |v| / typical), which suits counts in any unit.
            The typical value is the mean, or the root mean square if some are negative. "linear"
            is 1 + alpha * |v|. A missing pair has confidence 1.
        alpha: How much more an observed pair weighs.
        reg: One penalty, or a (user, item) pair.
        solver: "auto", "cholesky" or "cg" with `cg_steps`, as for `ALS`.

    `fit` and docs/recommenders.md describe the settings that all trainers share.
    """

    confidence: str = "log"
    alpha: float = 2.0
    reg: float | tuple[float, float] = 10.0
    reg_per_rating: float = 0.2

    _needs_values: ClassVar[bool] = False

    def _objective(self) -> Objective:
        check_choice("confidence", self.confidence, ("log", "linear"))
        return Objective(
            implicit=True,
            alpha=self.alpha,
            reg=user_item_pair("reg", self.reg),
            reg_per_rating=self.reg_per_rating,
        )

    def _new_model(self, train: Ratings, resources: Resources) -> MatrixFactorization:
        model = self._untrained(train, resources, biases=False, standardize=False)
        model._objective = self._objective()
        if self.confidence == "log":
            mean, std, low, _ = train._summary()
            typical = mean if low >= 0 else math.hypot(mean, std)
            model._objective = dataclasses.replace(model._objective, log_unit=typical or 1.0)
        return model
