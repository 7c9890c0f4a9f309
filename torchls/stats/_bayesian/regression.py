"""Bayesian linear regression with a conjugate prior."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.distributions import InverseGamma, MultivariateNormal, Normal, StudentT

from torchls._core.checks import check_integer
from torchls._core.tensors import with_positive_diagonal
from torchls.errors import InputError
from torchls.stats._bayesian.priors import read_noise_prior, read_prior
from torchls.stats._bayesian.samples import PosteriorSamples, posterior_table
from torchls.stats._inference.factor import full_rank_factor, inverse, triangular_factor
from torchls.stats._inference.laws import interval, seeded, standard_gamma, standard_normal
from torchls.stats._inference.table import summary
from torchls.stats._reading.arrays import ArrayLike, as_vector, check_positive
from torchls.stats._reading.columns import Columns, OnColumns, read_data


def bayesian_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    prior_mean: ArrayLike = 0.0,
    prior_covariance: ArrayLike | None = None,
    g: float | None = None,
    noise_variance: float | Tensor | None = None,
    noise_prior: tuple[float, float] | None = None,
) -> "Posterior":
    """The exact posterior of a linear model with a Gaussian prior on its coefficients.

    Give one of `prior_covariance` and `g`, and one of `noise_variance` and `noise_prior`.
    Gradients flow to the data, `prior_mean`, `prior_covariance` and `noise_variance`.

    Args:
        X: (n, p), of any shape and rank unless `g` is given.
        y: (n,).
        prior_mean: a number or (p,).
        prior_covariance: a number, variances (p,) or (p, p). With `noise_prior` it is in units of
            the noise variance, which makes the prior normal-inverse-gamma.
        g: Zellner's prior, of covariance g * noise variance * (X'X)^-1.
        noise_variance: the noise's variance, if it is known.
        noise_prior: (shape, rate) of the Gamma prior on the noise's precision.

    Example:
        >>> X = torch.randn(200, 3)
        >>> y = X[:, 0] + 0.1 * torch.randn(200)
        >>> posterior = bayesian_regression(X, y, g=len(y), noise_prior=(1.0, 1.0))
        >>> posterior.params.round().abs()
        tensor([1., 0., 0.])
        >>> new_responses = posterior.predictive(X[:5], obs=True)
    """
    if (prior_covariance is None) == (g is None):
        raise InputError("the coefficients need one prior; pass either prior_covariance or g")
    if (noise_variance is None) == (noise_prior is None):
        raise InputError("pass either noise_variance, if it is known, or noise_prior=(shape, rate)")
    design, response, columns = read_data(X, y)
    if noise_variance is None:
        shape, rate = read_noise_prior(noise_prior)
        scale = design.new_tensor(rate / shape)
    else:
        check_positive("noise_variance", noise_variance)
        shape, scale = None, torch.as_tensor(noise_variance, dtype=torch.float64).to(design)
    if g is None:
        mean, lower = read_prior(prior_mean, prior_covariance, design)
        root = triangular_factor(inverse(lower.mT).mT) * (scale.sqrt() if shape is None else 1)
    else:
        check_positive("g", g)
        mean = as_vector("prior_mean", prior_mean, design.shape[1], design, broadcast=True)
        root = full_rank_factor(design, columns) / g**0.5
    prior = Posterior(0, columns, mean, root, scale, shape, design.new_zeros(()))
    return prior._updated(design, response)


@dataclasses.dataclass(frozen=True, repr=False)
class Posterior(OnColumns):
    """The result of `bayesian_regression`.

    Attributes:
        nobs: the number of rows seen.
    """

    nobs: int
    _columns: Columns
    _mean: Tensor
    _precision_root: Tensor  # upper R: the coefficients' covariance is noise variance * (R'R)^-1
    _scale: Tensor  # the known noise variance, or rate / shape of its law
    _shape: float | None  # None if the noise is known
    _log_evidence: Tensor

    @property
    def params(self) -> Tensor:
        """The posterior mean (p,), which is also the mode."""
        return self._cast(self._mean)

    @property
    def log_evidence(self) -> Tensor:
        """The log marginal likelihood of all the rows seen. Differences are log Bayes factors."""
        return self._cast(self._log_evidence)

    @property
    def coefficients(self) -> MultivariateNormal | StudentT:
        """Their joint law if the noise is known; otherwise each one's own, a Student t (p,)."""
        if self._df is not None:
            return StudentT(self._df, self.params, self._cast(self._spread.norm(dim=-1)))
        lower = triangular_factor(self._spread.mT).mT
        return MultivariateNormal(self.params, scale_tril=self._cast(lower))

    @property
    def noise_variance(self) -> InverseGamma | Tensor:
        """The law of the noise variance, or its value if that was given."""
        scale = self._cast(self._scale)
        return scale if self._shape is None else InverseGamma(self._shape, self._shape * scale)

    def cov_params(self) -> Tensor:
        """The coefficients' covariance (p, p). With unknown noise it needs a shape above 1."""
        if self._shape is not None and self._shape <= 1:
            raise InputError("the posterior's covariance is infinite until it has seen more rows")
        tails = 1 if self._shape is None else self._shape / (self._shape - 1)
        return self._cast(tails * self._spread @ self._spread.mT)

    def conf_int(self, alpha: float = 0.05) -> Tensor:
        """Central 1 - alpha credible intervals (p, 2)."""
        return self._cast(interval(self._mean, self._spread.norm(dim=-1), self._df, alpha))

    def predict(self, X: ArrayLike) -> Tensor:
        """The posterior mean (m,) at rows X (m, p)."""
        return self._cast(self._columns.read(X) @ self._mean)

    def predictive(self, X: ArrayLike, *, obs: bool = False) -> Normal | StudentT:
        """The law (m,) of the function at rows X (m, p), or with `obs` of a new response."""
        variance = (self._columns.read(X) @ self._spread).square().sum(-1) + obs * self._scale
        mean = self.predict(X)
        scale = self._cast(variance).clamp_min(torch.finfo(mean.dtype).tiny).sqrt()
        return Normal(mean, scale) if self._df is None else StudentT(self._df, mean, scale)

    def sample(self, draws: int = 1000, *, seed: int = 0) -> PosteriorSamples:
        """Independent joint draws of the coefficients and the noise variance."""
        check_integer("draws", draws, 1)
        generator = seeded(seed)
        ratios = self._mean.new_ones(draws)
        if self._shape is not None:
            ratios = self._shape / standard_gamma(self._shape, draws, generator).to(ratios)
        normals = standard_normal(draws, len(self._mean), like=ratios, generator=generator)
        coefficients = self._mean + ratios.sqrt().unsqueeze(-1) * normals @ self._spread.mT
        return PosteriorSamples(coefficients, ratios * self._scale, self._columns)

    def update(self, X: ArrayLike, y: ArrayLike) -> "Posterior":
        """A new posterior that has also seen X (m, p) and y (m,). It keeps no rows."""
        rows = self._columns.read(X, y=y)
        return self._updated(rows, as_vector("y", y, len(rows), rows, broadcast=len(rows) == 1))

    def summary(self, *, alpha: float = 0.05) -> str:
        """The evidence, and a table of coefficients with 1 - alpha credible intervals."""
        deviations = self.coefficients.stddev
        table = posterior_table(self.names, self.params, deviations, self.conf_int(alpha), alpha)
        facts = {"Observations": "nobs", "Log evidence": "log_evidence"}
        return summary("Bayesian linear regression", table, self, facts)

    def __repr__(self) -> str:
        return f"<Posterior: {self.nobs} rows, {len(self.names)} columns>"

    @property
    def _df(self) -> float | None:
        return None if self._shape is None else 2 * self._shape

    @property
    def _spread(self) -> Tensor:
        """G with GG' the covariance, or the Student t's squared scale."""
        return self._scale.sqrt() * inverse(self._precision_root)

    def _updated(self, X: Tensor, y: Tensor) -> "Posterior":
        # The prior acts as p more rows, so the update is least squares on the stack.
        stack = torch.cat([X, self._precision_root])
        target = torch.cat([y - X @ self._mean, torch.zeros_like(self._mean)])
        Q, root = with_positive_diagonal(*torch.linalg.qr(stack))
        shift = inverse(root) @ (target @ Q)
        misfit = (target - stack @ shift).square().sum()

        half = len(X) / 2
        evidence = (self._precision_root.diagonal() / root.diagonal()).log().sum()
        evidence = evidence - half * math.log(2 * math.pi)
        if self._shape is None:
            shape, scale = None, self._scale
            evidence = evidence - half * scale.log() - misfit / (2 * scale)
        else:
            old_rate = self._shape * self._scale
            shape, rate = self._shape + half, old_rate + misfit / 2
            scale = rate / shape
            evidence = evidence + self._shape * old_rate.log() - shape * rate.log()
            evidence = evidence + math.lgamma(shape) - math.lgamma(self._shape)
        mean, evidence = self._mean + shift, self._log_evidence + evidence
        return Posterior(self.nobs + len(X), self._columns, mean, root, scale, shape, evidence)
