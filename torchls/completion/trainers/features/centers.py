"""Features in alternating least squares."""

from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.prior import as_table
from torchls.completion.trainers.features.regression import Regression
from torchls.completion.trainers.features.side import feature_fits
from torchls.completion.training.trainer import Job
from torchls.completion.training.weights import RowWeights

# The features' penalties are chosen from rows that have not yet been drawn towards them.
_FIRST_EPOCH = 3


class FeatureCenters:
    """The penalties draw each row towards a center: the ridge regression of the rows on their
    features, in which a row weighs as much as its penalty. Without features this does nothing."""

    def __init__(self, job: Job, model: MatrixFactorization) -> None:
        self._model, self._fits = model, feature_fits(job.features, model)
        self._regressions: dict[Side, Regression] = {}
        self._rated: dict[Side, Tensor] = {}
        for side, fit in self._fits.items():
            sizes, counts = RowWeights.of(job.train, side, len(model._ids(side)))
            objective, rated = model._objective, counts > 0
            penalties = (
                objective.reg[SIDES.index(side)] + objective.reg_per_rating * sizes
            ) * rated
            weights = penalties / penalties[rated].numpy().mean() if penalties.any() else rated
            self._regressions[side] = Regression(
                fit.matrix, weights, 1 + model.rank, fixed_groups=0
            )
            self._rated[side] = rated.to(model.scale.device).unsqueeze(1)

    def state(self) -> dict[str, Tensor]:
        return {f"{side}_penalties": each.penalties for side, each in self._regressions.items()}

    def withdraw_guesses(self) -> None:
        """Before an epoch. Implicit feedback would take the guessed rows for disliked by all."""
        for side, rated in self._rated.items():
            self._model._table(side).factors.mul_(rated)

    def coefficients(self, side: Side, epoch: int) -> Tensor | None:
        if (regression := self._regressions.get(side)) is None or epoch < _FIRST_EPOCH:
            return None
        table = as_table(self._model._table(side))
        if epoch == _FIRST_EPOCH:
            regression.most_likely(table)
        return regression.solved(table).coefficients

    def centers(self, side: Side, coefficients: Tensor) -> Tensor:
        return self._fits[side].matrix.times(coefficients).mul_(self._rated[side])

    def publish(self) -> None:
        for side, regression in self._regressions.items():
            table = as_table(self._model._table(side))
            self._fits[side].publish(regression.solved(table).coefficients)
