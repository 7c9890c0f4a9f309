"""How noisy each user's or item's ratings are, beside the others'."""

import numpy as np
import torch
from torch import Tensor

_FIRST_SHAPE, _LEAST_SHAPE, _MOST_SHAPE = 10.0, 2.0, 1000.0
_SHAPE_STEP = 0.15  # of its logarithm


class RowNoise:
    """A rating's precision is multiplied by its row's, which has a Gamma(shape, shape) prior.

    The shape is inferred too, so rows that are all alike get precisions that are all alike.
    """

    def __init__(self, counts: Tensor) -> None:
        self._halves = counts.numpy() / 2
        self._distinct_halves, self._repeats = np.unique(self._halves, return_counts=True)
        self.precisions = torch.ones(len(counts), dtype=torch.float64, device="cpu")
        self.mean_variances = self.precisions.clone()
        self._shape = torch.tensor(_FIRST_SHAPE, dtype=torch.float64, device="cpu")

    def state(self) -> dict[str, Tensor]:
        return {
            "precisions": self.precisions,
            "mean_variances": self.mean_variances,
            "shape": self._shape,
        }

    def draw(
        self, errors: Tensor, noise_variance: float, share: float, random: np.random.Generator
    ) -> float:
        """From each row's weighted squared errors. Returns their sum under the new precisions.

        `share` is this sweep's in the running means.
        """
        unweighted = errors.cpu().double().numpy().clip(min=0) / self.precisions.numpy()
        rates = unweighted / (2 * noise_variance)
        shape = float(self._shape)
        proposed = shape * np.exp(_SHAPE_STEP * random.standard_normal())
        gain = self._log_likelihood(proposed, rates) - self._log_likelihood(shape, rates)
        if gain > -random.standard_exponential() and _LEAST_SHAPE < proposed < _MOST_SHAPE:
            shape = float(self._shape.fill_(proposed))
        self.precisions.numpy()[:] = random.standard_gamma(shape + self._halves) / (shape + rates)
        means = self.mean_variances.numpy()
        means += share * ((shape + rates) / (shape + self._halves - 1) - means)
        return float((unweighted * self.precisions.numpy()).sum())

    def _log_likelihood(self, shape: float, rates: np.ndarray) -> float:
        """With the precisions integrated out."""
        from scipy.special import gammaln

        halves = self._distinct_halves
        constant = (
            self._repeats * (gammaln(shape + halves) - gammaln(shape) - halves * np.log(shape))
        ).sum()
        return float(constant - ((shape + self._halves) * np.log1p(rates / shape)).sum())
