"""Stochastic and full-batch gradient descent."""

from dataclasses import dataclass

import torch

from torchls._core.checks import check_flags, check_integer, check_number
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.objective import Objective
from torchls.completion.trainers.als import ALS
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.completion.trainers.sgd.full_batch import DescentRun
from torchls.completion.trainers.sgd.schedule import Schedule
from torchls.completion.trainers.sgd.stochastic import StochasticRun
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.completion.training.trainer import Job
from torchls.data import Ratings
from torchls.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SGD(FactorizingTrainer):
    """Gradient descent on the observed ratings, with the objective and the penalties of `ALS`.

    The native backend steps rating by rating, and its result does not depend on the number of
    threads. The other backends step on mini-batches from a `RatingsLoader`.

    Args:
        learning_rate: The first step of a row with few ratings, for values of unit spread. Steps
            fall with the row's ratings and with the epochs, and adapt to the values' size.
        batch_size: Ratings in a mini-batch; by default it follows the data's size and the device.
            The native backend has no batches, and ignores it.
        full_batch: Step on all ratings at once, the users and the items in turn. Each row goes
            down its gradient to the lowest point, so there is no learning rate. A complete matrix
            is held densely, and without penalties its loss reaches the truncated SVD's.
        reg, reg_per_rating, bias_reg, biases, standardize: As for `ALS`.

    `fit` raises `DivergenceError` if the learning rate is too high. docs/sgd.md gives the steps,
    and docs/recommenders.md the settings that all trainers share.

    Example:
        >>> ratings = Ratings(["ann", "ann", "bob"], [1, 2, 1], [5.0, 3.0, 4.0])
        >>> SGD(rank=2).fit(ratings).recommend("bob").items
        [[2]]
    """

    epochs: int = 20
    learning_rate: float = 0.2
    batch_size: int | None = None
    full_batch: bool = False
    reg: float | tuple[float, float] = ALS.reg
    reg_per_rating: float | None = None
    bias_reg: float = ALS.bias_reg
    biases: bool = True
    standardize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("learning_rate", self.learning_rate, positive=True)
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size, 1)
        check_flags(full_batch=self.full_batch)
        if self.full_batch and (self.batch_size or self.learning_rate != SGD.learning_rate):
            raise InputError(
                "full_batch steps on all ratings and finds each step's length by itself; "
                "leave out batch_size and learning_rate"
            )
        self._objective()

    def _objective(self) -> Objective:
        shared = ("reg", "reg_per_rating", "bias_reg", "biases", "standardize")
        return ALS(**{name: getattr(self, name) for name in shared})._objective()

    def _new_model(self, train: Ratings, resources: Resources) -> MatrixFactorization:
        model = self._untrained(train, resources, biases=self.biases, standardize=self.standardize)
        model.objective = self._objective()
        scale = Schedule(model, train, self.learning_rate).initial_scale()
        model.user_factors.mul_(scale)
        model.item_factors.mul_(scale)
        return model

    def _kernel_method(self, train: Ratings, device: torch.device) -> str:
        return "cg" if self.full_batch else "sgd"

    def _start(self, job: Job, model: MatrixFactorization) -> Run:
        train, resources = job.train, job.resources
        if self.full_batch:
            return DescentRun(train, model, resources)
        schedule = Schedule(model, train, self.learning_rate)
        return StochasticRun(train, model, resources, schedule, int(self.seed), self.batch_size)
