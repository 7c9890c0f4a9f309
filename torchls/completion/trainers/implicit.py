"""Alternating least squares for implicit feedback, such as clicks and play counts."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchls._core.checks import check_choice, check_number
from torchls._core.gram import product
from torchls._core.sides import Side
from torchls.completion.models.component import Component
from torchls.completion.models.discounts import Discounts
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.neighbors import LARGEST_EXPONENT, Neighbors, Rule
from torchls.completion.models.objective import Objective, user_item_pair
from torchls.completion.trainers.alternating import AlternatingRun, AlternatingTrainer
from torchls.completion.trainers.rotation import Rotation
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.completion.training.trainer import Job
from torchls.data import Ratings
from torchls.kernels.rows import RowProblem

_HIGHEST_PLAIN_RANK = 32  # up to which CG's products with the whole Gram matrix cost little


@dataclass(frozen=True, kw_only=True)
class ImplicitALS(AlternatingTrainer):
    """Confidence-weighted factorization of implicit feedback (Hu, Koren and Volinsky, 2008).

    A pair's preference is 1 if its value v is positive, and 0 if v is negative, zero or missing.
    Repeated rows of a pair add up, and a rating's weight multiplies its confidence beyond 1.
    With n a user's or item's number of values, or the sum of their weights, it minimizes

        sum over all pairs of confidence * (preference - p_u'q_i)^2
          + sum over users and items of (reg + reg_per_rating * n) |factor|^2.

    Args:
        confidence: "log" is 1 + alpha * log2(1 + |v| / typical), which suits counts in any unit.
            The typical value is the mean, or the root mean square if some are negative. "linear"
            is 1 + alpha * |v|. A missing pair has confidence 1.
        alpha: How much more an observed pair weighs.
        reg: One penalty, or a (user, item) pair.
        reg_per_rating: A further penalty for each of a row's values.
        solver: "auto", "cholesky" or "cg" with `cg_steps`, as for `ALS`. Above rank 32, CG is
            preconditioned and short rows are solved exactly; "auto" then takes a step fewer.
        popularity: From 0 to 2. A pair's confidence beyond 1 is proportional to its item's n to
            the power of minus this. Its mean stays as it is.
        activity: The same for the user's n.
        neighbors: Add this times a score from the links between items, those of `ItemKNN`. It
            does not change the factors.
    """

    confidence: str = "log"
    alpha: float = 2.0
    reg: float | tuple[float, float] = 10.0
    reg_per_rating: float = 0.2
    popularity: float = 0.0
    activity: float = 0.0
    neighbors: float = 0.0

    _needs_values: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("popularity", self.popularity, high=LARGEST_EXPONENT)
        check_number("activity", self.activity, high=LARGEST_EXPONENT)
        check_number("neighbors", self.neighbors)

    def _fit(self, job: Job) -> MatrixFactorization:
        return super()._fit(job.counted())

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
        model.objective = self._objective()
        if self.confidence == "log":
            mean, std, low, _ = train.table.summary()
            typical = mean if low >= 0 else math.hypot(mean, std)
            model.objective = dataclasses.replace(model.objective, log_unit=typical or 1.0)
        return model

    def _start(self, job: Job, model: MatrixFactorization) -> Run:
        train, resources, like = job.train, job.resources, model.user_factors.detach()
        model.interactions = model.interactions.with_repeats(train)
        components: dict[str, Component] = {}
        if self.activity or self.popularity:
            exponents = float(self.activity), float(self.popularity)
            components["discounts"] = Discounts.learn(train, *exponents, like)
        if self.neighbors:
            links = Neighbors.learn(train, Rule(), resources.backend, like, self.neighbors)
            components["neighbors"] = links
        for name, component in components.items():
            component.grow(model.num_users, model.num_items)  # for the ids that have only features
            model.add_module(name, component)
        steps = self._steps(train, resources.device)
        is_penalized = self.reg_per_rating > 0 or min(model.objective.reg) > 0
        if not (steps and is_penalized and self.rank > _HIGHEST_PLAIN_RANK):
            return AlternatingRun(job, model, steps)
        if self.solver == "auto":  # two preconditioned steps gain more than three plain ones
            steps = max(steps - 1, 1)
        return _RotatedRun(job, model, steps)


class _RotatedRun(AlternatingRun):
    """The model's tables stay rotated between epochs, which changes no score."""

    def __init__(self, job: Job, model: MatrixFactorization, cg_steps: int) -> None:
        super().__init__(job, model, cg_steps)
        self._rotation = Rotation(model, job.resources)

    def state(self) -> dict[str, Tensor]:
        return super().state() | {"rotation": self._rotation.total}

    def conclude(self) -> None:
        self._rotation.undo()
        super().conclude()

    def _rotated(self, table: Tensor) -> Tensor:
        table[:, 1:] = product(table[:, 1:], self._rotation.last)
        return table

    def _problem(self, side: Side) -> RowProblem:
        problem = self._solver.problem(side, self._cg_steps, self._rotation.prepare(side))
        return dataclasses.replace(problem, exact_length=self._rotation.exact_length)
