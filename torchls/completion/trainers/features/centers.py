"""Features in alternating least squares."""

from torch import Tensor

from torchls._core.sides import SIDES, Side, ids_of
from torchls.completion.models.factorization import MatrixFactorization, table_of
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
            sizes, counts = RowWeights.of(job.train, side, len(ids_of(model, side)))
            objective, rated = model.objective, counts > 0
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

    def zero_cold_start_rows(self) -> None:
        """Before an epoch. Implicit feedback would count those rows as negatives for everyone."""
        for side, rated in self._rated.items():
            table_of(self._model, side).factors.mul_(rated)

    def coefficients(self, side: Side, epoch: int) -> Tensor | None:
        if (regression := self._regressions.get(side)) is None or epoch < _FIRST_EPOCH:
            return None
        table = as_table(table_of(self._model, side))
        if epoch == _FIRST_EPOCH:
            regression.most_likely(table)
        return regression.solved(table).coefficients

    def centers(self, side: Side, coefficients: Tensor) -> Tensor:
        return self._fits[side].matrix.times(coefficients).mul_(self._rated[side])

    def publish(self) -> None:
        for side, regression in self._regressions.items():
            table = as_table(table_of(self._model, side))
            self._fits[side].publish(regression.solved(table).coefficients)
