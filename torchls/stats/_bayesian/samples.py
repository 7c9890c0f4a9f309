"""Draws from the posterior of a linear model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls.stats._inference.table import Table, limit_columns, summary
from torchls.stats._reading.arrays import ArrayLike, check_alpha
from torchls.stats._reading.columns import Columns, OnColumns


def posterior_table(
    names: Sequence[str], mean: Tensor, deviation: Tensor, limits: Tensor, alpha: float
) -> Table:
    return Table(names, {"mean": mean, "std dev": deviation} | limit_columns(limits, alpha))


class PosteriorSamples(OnColumns):
    """Joint draws of a linear model's coefficients and noise.

    Attributes:
        coefficients: (draws, p).
        noise_variance: (draws,).
    """

    def __init__(self, coefficients: Tensor, noise_variance: Tensor, columns: Columns) -> None:
        self.coefficients = coefficients.to(columns.device, columns.dtype)
        self.noise_variance = noise_variance.to(self.coefficients)
        self._columns = columns

    @property
    def params(self) -> Tensor:
        """The mean of the draws (p,)."""
        return self.coefficients.mean(0)

    @property
    def inclusion(self) -> Tensor:
        """The share of draws (p,) in which each coefficient is not zero."""
        return (self.coefficients != 0).to(self.coefficients).mean(0)

    def conf_int(self, alpha: float = 0.05) -> Tensor:
        """Central 1 - alpha credible intervals (p, 2)."""
        check_alpha(alpha)
        levels = self.coefficients.new_tensor([alpha / 2, 1 - alpha / 2])
        return torch.stack([draws.quantile(levels) for draws in self.coefficients.mT])

    @full_precision
    def predict(self, X: ArrayLike) -> Tensor:
        """The posterior mean (m,) at rows X (m, p)."""
        return self._columns.read(X).to(self.coefficients) @ self.params

    def summary(self, *, alpha: float = 0.05) -> str:
        """A table of coefficients with 1 - alpha credible intervals."""
        deviations = self.coefficients.std(0, correction=0)
        table = posterior_table(self.names, self.params, deviations, self.conf_int(alpha), alpha)
        if (self.inclusion < 1).any():
            table = Table(self.names, {**table, "inclusion": self.inclusion})
        facts = {"Draws": len(self.coefficients), "Mean noise variance": self.noise_variance.mean()}
        return summary("Bayesian linear regression, by sampling", table, self, facts)

    def __repr__(self) -> str:
        return f"<PosteriorSamples: {len(self.coefficients)} draws, {len(self.names)} columns>"
