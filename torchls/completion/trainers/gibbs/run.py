"""The sweeps of a Gibbs fit."""

import numpy as np
import torch
from torch import Tensor

from torchls._core.gram import gram
from torchls._core.sides import Side, other
from torchls._core.sparse_rows import pattern_product
from torchls.completion.models.factorization import MatrixFactorization, set_rows
from torchls.completion.models.posterior import Posterior
from torchls.completion.models.prior import draw_variance
from torchls.completion.trainers.gibbs.averaging import Average, Tables
from torchls.completion.trainers.gibbs.chain import SideChain
from torchls.completion.trainers.gibbs.times import TimeChain
from torchls.completion.training.half_step import HalfStep
from torchls.completion.training.run import Run, epoch_seed
from torchls.completion.training.weights import RowWeights

_FIRST_NOISE_VARIANCE = 0.5  # of the ratings' variance
_RECENT_SWEEPS = 3  # what the average remembers during burn-in
_LATER_RATINGS = 4  # of a user who comes back
_PICKS_PENALTY = 4  # so many average items are added to those that a user has picked


class GibbsRun(Run):
    _model: MatrixFactorization

    def __init__(
        self,
        model: MatrixFactorization,
        chains: dict[Side, SideChain],
        half_steps: dict[Side, HalfStep],
        times: TimeChain | None,
        weights: RowWeights,
        seed: int,
        burn_in: int,
    ) -> None:
        self._model, self._chains, self._half_steps, self._times = model, chains, half_steps, times
        self._seed, self._burn_in = seed, burn_in
        self._count, self._typical_weight = int(weights.counts.sum()), weights.typical
        self._standardized = float(model.mean), float(model.scale)
        self._average = Average(
            {side: chain.draw for side, chain in chains.items()},
            {side: chain.rated for side, chain in chains.items()},
        )
        # Of a rating with the typical weight, so that the weights' unit does not matter.
        self._noise_variance = torch.tensor(
            _FIRST_NOISE_VARIANCE, dtype=model.scale.dtype, device="cpu"
        )
        self._mean_noise_variance = self._noise_variance.clone()

    def epoch(self, number: int) -> float:
        seed = epoch_seed(self._seed, number)
        random = np.random.default_rng(seed)
        generator = torch.Generator(self._model.scale.device).manual_seed(seed)
        share = 1 / max(min(number, _RECENT_SWEEPS), number - self._burn_in)
        noise_variance = float(self._noise_variance) * self._typical_weight

        for chain in self._chains.values():
            chain.draw_prior(number == 1, random, generator)
        values: Tables = {}
        if self._times is not None:
            values = self._times.draw(
                self._chains, noise_variance, share, epoch_seed(self._seed, number, 1)
            )
        means, variances = {}, {}
        for side, chain in self._chains.items():
            noise = torch.empty_like(chain.draw).normal_(generator=generator)
            errors = None if chain.row_noise is None else torch.zeros_like(chain.rated[:, 0])
            squared_error = self._draw_rows(side, noise, noise_variance, values.get(side), errors)
            means[side], variances[side] = chain.without_noise(
                noise, self._chains[other(side)], noise_variance
            )
            if chain.row_noise is not None and errors is not None:
                squared_error = chain.row_noise.draw(errors, noise_variance, share, random)

        squared_error = max(squared_error, 0) / self._typical_weight
        self._noise_variance.fill_(float(draw_variance(squared_error, self._count, random)))
        self._mean_noise_variance.lerp_(self._noise_variance, share)
        self._average.add(
            means, variances, {side: chain.shares for side, chain in self._chains.items()}, share
        )
        return (squared_error / self._count) ** 0.5 * self._standardized[1]

    def state(self) -> dict[str, Tensor]:
        state = {
            "noise_variance": self._noise_variance,
            "mean_noise_variance": self._mean_noise_variance,
        }
        for side, chain in self._chains.items():
            average = {
                "means": self._average.means[side],
                "variances": self._average.variances[side],
            }
            state |= _of_side(side, chain.state() | average)
        return state if self._times is None else state | self._times.state()

    def publish(self) -> None:
        model, like = self._model, self._model.scale
        noise_variance = float(self._mean_noise_variance)
        fields: dict[str, Tensor] = {}
        # Unknown ids are at zero, so that is where their expected row belongs.
        shares = {side: chain.newcomer_shares for side, chain in self._chains.items()}
        tables = self._average.recentred(self._average.means, shares)
        for side, means in tables.items():
            set_rows(model, side, slice(None), means)
            own, typical_noise = self._chains[side].summarize(means, self._average.variances[side])
            fields |= _of_side(side, own)
            noise_variance *= typical_noise
        if self._typical_weight != 1:
            fields["typical_weight"] = like.new_tensor(self._typical_weight)
        if self._times is not None:
            model.time_effects = effects = self._times.effects()
            fields["drift_variance"] = torch.stack(
                [each.variances[0] for each in effects.levels]
            ).sum()
        fields["picked_biases"] = self._picked_biases(tables["item"][:, :1])
        fields["later_ratings"] = like.new_tensor(_LATER_RATINGS)
        posterior = Posterior(noise_variance=like.new_tensor(noise_variance), **fields)
        posterior.grow(model.num_users, model.num_items)
        model.posterior = posterior
        # A bias follows its center as far as its ratings leave it free to.
        freedom = self._average.variances["user"][:, 0] / posterior.user_prior[2, 0]
        shifts = posterior.returning_shift(model.interactions.all_counts("user")) * freedom.clamp(
            max=1
        )
        assert model.user_biases is not None
        model.user_biases.addcmul_(shifts, self._chains["user"].rated[:, 0])

    def _draw_rows(
        self,
        side: Side,
        noise: Tensor,
        noise_variance: float,
        values: Tensor | None,
        errors: Tensor | None,
    ) -> float:
        chain, partner = self._chains[side], self._chains[other(side)]
        table, squared_error = chain.prior.solve_posterior(
            lambda problem, unknowns: self._half_steps[side].solve(
                problem, unknowns, values, errors
            ),
            partner.draw,
            noise_variance,
            self._standardized,
            noise,
            (chain.precisions(), partner.precisions()),
        )
        torch.mul(table, chain.rated, out=chain.draw)
        return squared_error

    def _picked_biases(self, item_biases: Tensor) -> Tensor:
        """A user who has picked well-liked items is likely to pick a well-liked unknown one."""
        rated = self._model.interactions.rows()
        centred = item_biases - gram(self._chains["item"].shares, item_biases)
        sums = pattern_product(rated.offsets, rated.columns, centred)[:, 0]
        return sums / (rated.offsets.diff() + _PICKS_PENALTY).to(sums)


def _of_side(side: Side, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{side}_{name}": tensor for name, tensor in tensors.items()}
