"""The draws of one side: its prior, its rows and their noise."""

import numpy as np
import torch
from torch import Tensor

from torchls._core.gram import gram, product
from torchls._core.sides import Side
from torchls._core.storage import prefixed
from torchls.completion.models.factorization import MatrixFactorization, table_of
from torchls.completion.models.prior import Prior, as_table, count_features, newcomer_shares
from torchls.completion.trainers.features import FeatureFit, Regression
from torchls.completion.trainers.gibbs.histories import Histories
from torchls.completion.trainers.gibbs.row_noise import RowNoise
from torchls.completion.training.weights import RowWeights
from torchls.data.internal import FeatureMatrix

# Inferred from biases of zero, their variance would take dozens of sweeps to grow on sparse data.
_FIRST_BIAS_VARIANCE = 0.2


class SideChain:
    """The centers of its prior are linear in the rows' counts, histories and features."""

    prior: Prior

    def __init__(
        self,
        side: Side,
        model: MatrixFactorization,
        weights: RowWeights,
        features: FeatureFit | None,
        histories: Histories | None,
        row_noise: bool,
    ) -> None:
        like, counts = model.scale, weights.counts
        self._features, self._histories = features, histories
        self.draw = as_table(table_of(model, side))
        self.rated = (counts > 0).to(like).unsqueeze(1)
        self.shares = (counts.double() / counts.sum()).to(like).unsqueeze(1)
        self.newcomer_shares = newcomer_shares(counts).to(like).unsqueeze(1)
        self.row_noise = RowNoise(counts) if row_noise else None
        self._sizes = weights.sums.to(like)

        matrix = (
            FeatureMatrix.of(like.new_zeros(len(counts), 0))
            if features is None
            else features.matrix
        )
        if histories is not None:
            missing = len(counts) - len(histories.features)
            matrix = matrix.after(torch.nn.functional.pad(histories.features, (0, 0, 0, missing)))
        matrix = matrix.after(count_features(counts, like))
        self._regression = Regression(matrix, counts > 0, self.draw.shape[1])

    def state(self) -> dict[str, Tensor]:
        state = {"draws": self.draw}
        if self._regression.adapts:
            state["penalties"] = self._regression.penalties
        if not self._regression.matrix.is_dense:
            state["sparse_coefficients"] = self._regression.last_sparse
        return (
            state if self.row_noise is None else state | prefixed("noise", self.row_noise.state())
        )

    def draw_prior(
        self, is_first: bool, random: np.random.Generator, generator: torch.Generator
    ) -> None:
        fit = self._regression.drawn(self.draw, random, generator)
        if is_first:
            fit.variances[0] = _FIRST_BIAS_VARIANCE
        self.prior = Prior(self._regression.matrix.times(fit.coefficients), fit.variances)

    def precisions(self) -> Tensor | None:
        return None if self.row_noise is None else self.row_noise.precisions.to(self.draw)

    def without_noise(
        self, noise: Tensor, partner: "SideChain", noise_variance: float
    ) -> tuple[Tensor, Tensor]:
        """The mean and the variances of the Gaussian that `noise` has drawn from, roughly.

        What is taken out has a mean of zero, so the average only gets steadier.
        """
        sizes, precisions = self._sizes / noise_variance, self.precisions()
        squares = gram(partner.shares, partner.draw.square())[0]
        variances = self.prior.rough_variances(
            sizes if precisions is None else sizes * precisions, squares
        )
        return self.draw - noise * variances.sqrt(), variances

    def summarize(self, means: Tensor, variances: Tensor) -> tuple[dict[str, Tensor], float]:
        """This side's fields of the `Posterior`, and the factor of its typical row's noise.

        The model must have these means. Its rows without ratings get theirs from their features.
        """
        fit, shares = self._regression.solved(means), self.newcomer_shares
        trend, others = fit.coefficients[:2], fit.coefficients[2:]
        within_rows = gram(self.rated, variances)[0] / self.rated.count_nonzero()
        unknown = gram(shares, means.square() + variances)[0]
        unknown = torch.maximum(unknown, spread := trend.new_tensor(fit.variances) + within_rows)
        fields = {
            "variances": torch.where(self.rated > 0, variances, unknown),
            "prior": torch.vstack([trend, spread]),
            "unknown": unknown,
        }
        if self._histories is not None:
            directions = self._histories.directions.to(means)
            fields["histories"] = product(directions, others[: directions.shape[1]])
            others = others[directions.shape[1] :]
        if self._features is not None:
            self._features.publish(others)
        typical = 1.0
        if self.row_noise is not None:
            noise = self.row_noise.mean_variances.to(means).unsqueeze(1)
            typical = float(gram(shares, noise))
            fields["noise"] = ((noise / typical - 1) * self.rated)[:, 0]
        return fields, typical
