"""The settings of Gibbs sampling."""

import zlib
from dataclasses import dataclass
from typing import Any, ClassVar

from torchls._core.checks import check_flags, check_integer
from torchls._core.sides import SIDES, ids_of
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.completion.trainers.features import feature_fits
from torchls.completion.trainers.gibbs.chain import SideChain
from torchls.completion.trainers.gibbs.histories import histories_of
from torchls.completion.trainers.gibbs.run import GibbsRun
from torchls.completion.trainers.gibbs.times import TimeChain
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.completion.training.trainer import Job
from torchls.completion.training.weights import RowWeights
from torchls.data import Ratings
from torchls.errors import DataError, InputError


@dataclass(frozen=True, kw_only=True)
class Gibbs(FactorizingTrainer):
    """Bayesian factorization (BPMF), which infers its penalties and gives `model.predict_std`.

    An epoch is one sweep: it draws every row from the Gaussian whose mean is ALS's exact row solve,
    then the noise level and each dimension's prior. The model holds the draws' running mean and
    variance, so neither memory nor its size grows with `epochs`.

    Args:
        tolerance: Does not apply, since the loss of a draw never settles.
        burn_in: So many first sweeps fade out of the average.
        histories: Learn also from which items a user has rated, and from who has rated an item.
        row_noise: Infer how noisy each user's and each item's ratings are, and weigh them by that.
        time_effects: Give each user biases that last from a second to a month, and each item one
            for each twelfth of the ratings' time. `predict` adds them if it is given `times`.

    Example:
        >>> ratings = Ratings(["ann", "ann", "bob"], [1, 2, 1], [5.0, 3.0, 4.0])
        >>> Gibbs(rank=2, epochs=10).fit(ratings).predict_std("bob", [1, 2]).shape
        torch.Size([2])
    """

    epochs: int = 100
    burn_in: int = 10
    histories: bool = False
    row_noise: bool = False
    time_effects: bool = False

    _takes_features: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("burn_in", self.burn_in, 0)
        check_flags(
            histories=self.histories, row_noise=self.row_noise, time_effects=self.time_effects
        )
        if self.tolerance is not None:
            raise InputError("Gibbs draws never settle to a tolerance; use patience or epochs")

    def _check_ratings(self, train: Ratings, valid: Ratings | None) -> None:
        super()._check_ratings(train, valid)
        if self.time_effects and not train.table.has_times:
            raise DataError(
                "time_effects needs ratings with times; name their column with time, or leave "
                "time_effects off"
            )

    def _identity(self, job: Job, start: str | None = None) -> dict[str, Any]:
        identity = super()._identity(job, start)
        if identity and self.time_effects and job.train.times is not None:
            identity["the times"] = f"{zlib.crc32(job.train.times.contiguous().numpy().data):08x}"
        return identity

    def _new_model(self, train: Ratings, resources: Resources) -> MatrixFactorization:
        return self._untrained(train, resources, biases=True, standardize=True)

    def _start(self, job: Job, model: MatrixFactorization) -> Run:
        train, resources, seed = job.train, job.resources, int(self.seed)
        features = feature_fits(job.features, model)
        histories = histories_of(train, seed, resources.dtype) if self.histories else {}
        weights = {side: RowWeights.of(train, side, len(ids_of(model, side))) for side in SIDES}
        chains = {
            side: SideChain(
                side, model, weights[side], features.get(side), histories.get(side), self.row_noise
            )
            for side in SIDES
        }
        half_steps = {side: HalfStep(train, side, resources) for side in SIDES}
        times = TimeChain(train, model, resources) if self.time_effects else None
        return GibbsRun(model, chains, half_steps, times, weights["user"], seed, self.burn_in)
