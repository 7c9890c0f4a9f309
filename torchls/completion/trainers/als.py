"""Masked alternating least squares."""

from dataclasses import dataclass

import torch

from torchls._core.checks import check_flags
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.objective import Objective, user_item_pair
from torchls.completion.trainers.alternating import AlternatingTrainer
from torchls.completion.training.resources import Resources
from torchls.data import Ratings
from torchls.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ALS(AlternatingTrainer):
    """Alternating least squares on the observed ratings.

    With r the standardized ratings, and n a user's or item's number of them, it minimizes

        sum over observed (r - b_u - b_i - p_u'q_i)^2
          + sum over users and items of (reg + reg_per_rating * n) |factor|^2 + bias_reg * bias^2.

    With `biases` and `standardize` off, that is the textbook |M o (X - WZ)|^2 + reg[0] |W|^2
    + reg[1] |Z|^2. Where a side has no penalty, its rows get their exact minimum-norm solutions,
    whatever the solver.

    Args:
        reg: One penalty, or a (user, item) pair.
        reg_per_rating: By default 0.02, or 0 for the textbook objective.
        bias_reg: The biases' penalty.
        biases: Give each user and item a bias.
        standardize: Centre the ratings and divide them by their standard deviation, so that the
            penalties suit any rating scale.
        solver: "cholesky" is exact. "cg" takes `cg_steps` steps of conjugate gradients from the
            last epoch's solution. "auto" is exact where that is about as quick.
        nonnegative: Keep every entry of the factors at 0 or above. The biases stay free; with
            `biases` and `standardize` off, no prediction is negative.

    `fit` and docs/recommenders.md describe the settings that all trainers share.

    Example:
        >>> ratings = Ratings(["ann", "ann", "bob"], [1, 2, 1], [5.0, 3.0, 4.0])
        >>> ALS(rank=2).fit(ratings).recommend("bob").items
        [[2]]
    """

    reg: float | tuple[float, float] = Objective.reg[0]
    reg_per_rating: float | None = None
    bias_reg: float = Objective.bias_reg
    biases: bool = True
    standardize: bool = True
    nonnegative: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nonnegative and self.solver == "cg":
            raise InputError("nonnegative rows are solved exactly; leave out solver")

    def _exact(self, train: Ratings, device: torch.device) -> bool:
        return self.nonnegative or super()._exact(train, device)

    def _objective(self) -> Objective:
        check_flags(biases=self.biases, standardize=self.standardize)
        per_rating = self.reg_per_rating
        if per_rating is None:
            per_rating = Objective.reg_per_rating if self.biases or self.standardize else 0.0
        return Objective(
            reg=user_item_pair("reg", self.reg),
            reg_per_rating=per_rating,
            bias_reg=self.bias_reg,
            nonnegative=self.nonnegative,
        )

    def _new_model(self, train: Ratings, resources: Resources) -> MatrixFactorization:
        model = self._untrained(train, resources, biases=self.biases, standardize=self.standardize)
        model.objective = self._objective()
        if self.nonnegative:
            for factors in (model.user_factors, model.item_factors):
                factors.abs_()
        return model
