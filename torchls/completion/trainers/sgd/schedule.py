"""The step size of each row in each epoch."""

import math

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side, ids_of
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.training.weights import RowWeights
from torchls.data import Ratings

# A factor's step is halved for a row with so many ratings, and halved again after so many epochs.
_FACTOR_RATINGS, _FACTOR_EPOCHS = 150, 3
# A bias's step is halved once it has met so many ratings. From then on it is near a running mean.
_BIAS_RATINGS = 30
_USUAL_RANK = 32


class Schedule:
    """Steps fall with a row's ratings, so that all rows travel about as far in an epoch, and with
    the epochs, so that the noise dies out. They need no state, nor the number of epochs to come."""

    def __init__(self, model: MatrixFactorization, train: Ratings, learning_rate: float) -> None:
        self._model, self.learning_rate = model, float(learning_rate)
        mean, std, low, high = train.table.summary()
        shift, scale = float(model.mean), float(model.scale)
        # Of the values as the model learns them. The loss curves in proportion to their size.
        self.peak = max(high - shift, shift - low) / scale or 1.0
        self._typical = math.hypot(mean - shift, std) / scale or 1.0
        self._spread = std / scale or self._typical
        weights = {side: RowWeights.of(train, side, len(ids_of(model, side))) for side in SIDES}
        # The steps take weights in units of the typical one, and so do the counts.
        self.typical_weight, self.rated = weights["user"].typical, int(weights["user"].counts.sum())
        self._counts = {
            side: torch.where(own.counts > 0, own.sums / self.typical_weight, 1).to(model.mean)
            for side, own in weights.items()
        }

    def initial_scale(self) -> float:
        """What the model's random factors must be multiplied by, to be small beside the values."""
        return math.sqrt(self._spread * min(1, _USUAL_RANK / self._model.rank))

    @property
    def longest_step(self) -> float:
        """Of a factor. It keeps the steps on the largest value stable, however far out that is."""
        return self.learning_rate / max(self._spread, self.peak / 2)

    def rates(self, side: Side, epoch: int) -> Tensor:
        """Each row's steps and penalties, as `Table.rates` has them."""
        counts, objective = self._counts[side], self._model.objective
        first_step = self.learning_rate / self._spread
        step = first_step / (1 + (epoch - 1) / _FACTOR_EPOCHS) / (1 + counts / _FACTOR_RATINGS)
        step.clamp_(max=min(self.longest_step, torch.finfo(step.dtype).max))
        bias_step = self.learning_rate / (1 + counts * (epoch / _BIAS_RATINGS))
        # A row's ratings share its penalty, so an epoch descends the objective of ALS.
        sizes = counts * self.typical_weight
        penalty = objective.reg[SIDES.index(side)] / sizes + objective.reg_per_rating
        bias_penalty = objective.bias_reg / sizes
        return torch.stack([*_implicit(step, penalty), *_implicit(bias_step, bias_penalty)], dim=1)

    def merge_weights(self, rates: Tensor, processes: int, merges: int) -> tuple[Tensor, Tensor]:
        """How much of the sum of all processes' changes an item's factor and its bias take.

        Short moves add up as if made in turn, so the weight is 1. Where each process has gone all
        the way by itself, the sum would overshoot, and the weight tends to 1 / processes.
        """
        ratings = self._counts["item"] / (processes * merges)
        step, penalty, bias_step, bias_penalty = rates.unbind(1)
        ways = ratings * step * (penalty + self._typical), ratings * bias_step * (bias_penalty + 1)
        for_factors, for_biases = ((1 + way) / (1 + processes * way) for way in ways)
        return for_factors.unsqueeze(1), for_biases


def _implicit(step: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Take the penalty's gradient at the step's end, so that no penalty can shrink past zero."""
    return 1 / (1 / step + penalty), penalty
