"""Bayesian variable selection under Zellner's g-prior."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls.stats._bayesian.priors import read_noise_prior
from torchls.stats._bayesian.samples import PosteriorSamples
from torchls.stats._inference.factor import inverse
from torchls.stats._inference.laws import seeded, standard_gamma, standard_normal
from torchls.stats._reading.arrays import ArrayLike, as_vector, check_positive, require
from torchls.stats._selection.subsets import Subsets

_REMEMBERED_MODELS = 100_000


@torch.no_grad()
def bayesian_selection(
    X: ArrayLike,
    y: ArrayLike,
    *,
    g: float | None = None,
    noise_prior: tuple[float, float] | None = None,
    prior_inclusion: ArrayLike = 0.5,
    draws: int = 1000,
    burn_in: int = 100,
    seed: int = 0,
) -> PosteriorSamples:
    """Sample which columns belong in a linear model, with their coefficients, by Gibbs sweeps.

    A column that is out has coefficient zero, so the result's `inclusion` is each column's
    posterior probability, and its `params` average over the models. Collinear sets of columns
    have probability zero. The prior shrinks an intercept like any other coefficient: centre y.

    Args:
        X: (n, p).
        y: (n,).
        g: each model's prior covariance is g * noise variance * (X'X)^-1. Default n.
        noise_prior: (shape, rate) of the Gamma prior on the noise's precision. By default each
            model has shape 1/2, and half its own residual variance as the rate.
        prior_inclusion: each column's prior probability, a number or (p,); 1 forces it in.
        draws: the sweeps that are kept, after `burn_in` that are not.
    """
    check_integer("draws", draws, 1)
    check_integer("burn_in", burn_in, 0)
    subsets = Subsets(X, y)
    size, width = subsets.nobs, subsets.width
    g = size if g is None else g
    check_positive("g", g)
    prior = as_vector("prior_inclusion", prior_inclusion, width, subsets.y, broadcast=True)
    require((prior >= 0) & (prior <= 1), "prior_inclusion must be from 0 to 1", "correct it")
    forced = (prior == 1).nonzero().flatten().tolist()
    subsets.check_estimable(forced)
    noise_prior = None if noise_prior is None else read_noise_prior(noise_prior)
    models = _Models(subsets, float(g), noise_prior)

    generator = seeded(seed)
    visited = _walk(models, prior.logit().tolist(), frozenset(forced), burn_in + draws, generator)
    gammas = standard_gamma(models.prior_shape + size / 2, draws, generator).tolist()
    normals = standard_normal(draws, width, like=prior, generator=generator)
    coefficients, variances = torch.zeros_like(normals), prior.new_empty(draws)
    for draw, model in enumerate(visited[burn_in:]):
        variances[draw] = models.score(model).rate / gammas[draw]
        chosen = sorted(model)
        noise = variances[draw].sqrt() * normals[draw, chosen]
        coefficients[draw, chosen] = models.coefficients(chosen, noise)
    return PosteriorSamples(coefficients, variances, subsets.columns)


class _Score(NamedTuple):
    log_evidence: float  # up to a constant that all models share
    rate: float  # of the precision's posterior


class _Models:
    """The g-prior posterior of any set of columns."""

    def __init__(self, subsets: Subsets, g: float, noise_prior: tuple[float, float] | None) -> None:
        self._subsets, self._g = subsets, g
        self._shrinkage = g / (1 + g)
        self._total = float(subsets.y.square().sum())
        self.prior_shape = noise_prior[0] if noise_prior else 0.5
        self._prior_rate = noise_prior[1] if noise_prior else None
        self.score = functools.lru_cache(_REMEMBERED_MODELS)(self._score)

    def coefficients(self, chosen: list[int], noise: Tensor) -> Tensor:
        """A draw, made from independent `noise` of the model's noise variance."""
        Q, R = torch.linalg.qr(self._subsets.X[:, chosen])
        return inverse(R) @ (self._shrinkage * self._subsets.y @ Q + self._shrinkage**0.5 * noise)

    def _score(self, model: frozenset[int]) -> _Score:
        nobs, prior_rate = self._subsets.nobs, self._prior_rate
        ssr, rank = self._subsets.fit(sorted(model))
        if rank < len(model) or (prior_rate is None and rank == nobs):
            return _Score(-math.inf, math.inf)
        if prior_rate is None:
            self._subsets.require_noise(ssr)
            prior_rate = float(ssr) / (nobs - rank) / 2
        rate = prior_rate + (self._total / (1 + self._g) + self._shrinkage * float(ssr)) / 2
        fit = self.prior_shape * math.log(prior_rate / rate) - nobs / 2 * math.log(rate)
        return _Score(fit - rank / 2 * math.log1p(self._g), rate)


def _walk(
    models: _Models,
    prior_log_odds: list[float],
    model: frozenset[int],
    sweeps: int,
    generator: torch.Generator,
) -> list[frozenset[int]]:
    """The model after each sweep, which redraws every free column in random order."""
    free = [j for j, odds in enumerate(prior_log_odds) if math.isfinite(odds)]
    visited = []
    for _ in range(sweeps):
        order = torch.randperm(len(free), generator=generator).tolist()
        # Log odds exceed a logistic draw with probability odds / (1 + odds).
        bars = torch.rand(len(free), dtype=torch.float64, generator=generator).logit().tolist()
        for place, bar in zip(order, bars, strict=True):
            column = free[place]
            larger, smaller = model | {column}, model - {column}
            log_factor = models.score(larger).log_evidence - models.score(smaller).log_evidence
            model = larger if prior_log_odds[column] + log_factor > bar else smaller
        visited.append(model)
    return visited
