"""Bayesian matrix factorization by Gibbs sampling."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls._core.gram import gram, product
from torchls._core.sides import SIDES, Side, other
from torchls.completion.models.factorization import MatrixFactorization
from torchls.completion.models.posterior import Posterior
from torchls.completion.models.prior import (
    Prior,
    as_table,
    count_features,
    draw_variance,
    newcomer_shares,
)
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run, epoch_seed
from torchls.data import Ratings
from torchls.errors import InputError

Tables = dict[Side, Tensor]

_FIRST_NOISE_VARIANCE = 0.5  # of the ratings' variance
# Inferred from biases of zero, their variance would take dozens of sweeps to grow on sparse data.
_FIRST_BIAS_VARIANCE = 0.2
_RECENT_SWEEPS = 3  # what the average remembers during burn-in


@dataclass(frozen=True, kw_only=True)
class Gibbs(FactorizingTrainer):
    """Bayesian factorization, which infers its penalties and gives `model.predict_std`.

    An epoch is one sweep: it draws every row from the Gaussian whose mean is ALS's exact row solve,
    then the noise level and each dimension's prior. The model holds the draws' running mean and
    variance, so neither memory nor its size grows with `epochs`.

    Args:
        burn_in: So many first sweeps fade out of the average.

    `fit` and docs/recommenders.md describe the settings that all trainers share. `tolerance` does
    not apply, since the loss of a draw never settles.
    """

    epochs: int = 100
    burn_in: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("burn_in", self.burn_in, 0)
        if self.tolerance is not None:
            raise InputError("Gibbs draws never settle to a tolerance; use patience or epochs")

    def _new_model(self, train: Ratings, resources: Resources) -> MatrixFactorization:
        return self._untrained(train, resources, biases=True, standardize=True)

    def _start(self, train: Ratings, model: MatrixFactorization, resources: Resources) -> Run:
        return _GibbsRun(self, train, model, resources)


class _GibbsRun(Run):
    _model: MatrixFactorization

    def __init__(
        self, trainer: Gibbs, train: Ratings, model: MatrixFactorization, resources: Resources
    ) -> None:
        self._trainer, self._model, self._count = trainer, model, len(train)
        self._half_steps = {side: HalfStep(train, side, resources) for side in SIDES}
        self._draws = {side: as_table(model._table(side)) for side in SIDES}
        self._means = {side: draw.clone() for side, draw in self._draws.items()}
        self._variances = {side: torch.zeros_like(draw) for side, draw in self._draws.items()}
        self._features: Tables = {}
        self._shares: Tables = {}  # of all ratings, [rows, 1]
        self._newcomer_shares: Tables = {}
        for side in SIDES:
            counts = model._seen.counts(side)
            self._features[side] = count_features(counts, model.scale)
            self._shares[side] = (counts.double() / len(train)).unsqueeze(1).to(model.scale)
            self._newcomer_shares[side] = newcomer_shares(counts).unsqueeze(1).to(model.scale)
        self._noise_variance = torch.tensor(
            _FIRST_NOISE_VARIANCE, dtype=resources.dtype, device="cpu"
        )
        self._mean_noise_variance = self._noise_variance.clone()

    def epoch(self, number: int) -> float:
        seed, model = epoch_seed(self._trainer.seed, number), self._model
        random = np.random.default_rng(seed)
        generator = torch.Generator(model.scale.device).manual_seed(seed)
        for side, draw in self._draws.items():
            prior = Prior.inferred(draw, self._features[side], random)
            if number == 1:
                prior.variances[0] = _FIRST_BIAS_VARIANCE
            table, squared_error = prior.solve_posterior(
                self._half_steps[side].solve,
                fixed=self._draws[other(side)],
                features=self._features[side],
                noise=torch.empty_like(draw).normal_(generator=generator),
                noise_variance=float(self._noise_variance),
                standardized=(float(model.mean), float(model.scale)),
            )
            draw.copy_(table)
        squared_error = max(squared_error, 0)
        self._noise_variance.fill_(float(draw_variance(squared_error, self._count, random)))
        averaged = max(min(number, _RECENT_SWEEPS), number - self._trainer.burn_in)
        self._average(1 / averaged)
        return (squared_error / self._count) ** 0.5 * float(model.scale)

    def state(self) -> dict[str, Tensor]:
        tables = {"draws": self._draws, "means": self._means, "variances": self._variances}
        return {f"{side}_{name}": tables[name][side] for name in tables for side in SIDES} | {
            "noise_variance": self._noise_variance,
            "mean_noise_variance": self._mean_noise_variance,
        }

    def publish(self) -> None:
        posterior = {"noise_variance": self._mean_noise_variance.clone()}
        # Unknown ids are at zero, so that is where their expected row belongs.
        origins = {
            side: gram(self._newcomer_shares[side], means)[0] for side, means in self._means.items()
        }
        for side, means in _recentred(self._means, origins, self._features).items():
            getattr(self._model, f"{side}_biases").copy_(means[:, 0])
            getattr(self._model, f"{side}_factors").copy_(means[:, 1:])
            features, variances = self._features[side], self._variances[side]
            trend, between_rows = Prior.inferred(means, features)
            within_rows = gram(features, variances)[0] / features[:, 0].count_nonzero()
            posterior[f"{side}_variances"] = variances
            posterior[f"{side}_prior"] = torch.vstack([trend, between_rows + within_rows])
        self._model._posterior = Posterior(**posterior)

    def _average(self, weight: float) -> None:
        origins = {side: gram(self._shares[side], draw)[0] for side, draw in self._draws.items()}
        draws = _rotated_towards(_recentred(self._draws, origins, self._features), self._means)
        for side, draw in draws.items():
            change = draw.sub_(self._means[side])
            self._means[side].add_(change, alpha=weight)
            self._variances[side].add_(change.square_(), alpha=weight).mul_(1 - weight)
        self._mean_noise_variance.lerp_(self._noise_variance, weight)


# Shifting or rotating the factors need not change any prediction, so the draws wander in those
# ways, and a plain mean of them would blur. The next two functions take the wandering out.


def _recentred(tables: Tables, origins: Tables, features: Tables) -> Tables:
    """The same predictions, with each side's origin moved to zero."""
    user, item = origins["user"], origins["item"]
    leftover = (user[0] + item[0] + user[1:] @ item[1:]) / 2
    recentred = {}
    for side, table in tables.items():
        table = table - origins[side]
        table[:, 0] += (table[:, 1:] * origins[other(side)][1:]).sum(1) + leftover
        recentred[side] = table.mul_(features[side][:, :1])
    return recentred


def _rotated_towards(tables: Tables, targets: Tables) -> Tables:
    """The same predictions, with the factors as near to the targets' as a rotation gets them."""
    overlap = gram(tables["user"], targets["user"]) + gram(tables["item"], targets["item"])
    left, _, right = np.linalg.svd(overlap[1:, 1:].cpu().double().numpy())
    rotation = torch.block_diag(overlap.new_ones(1, 1), overlap.new_tensor(left @ right))
    return {side: product(table, rotation) for side, table in tables.items()}
