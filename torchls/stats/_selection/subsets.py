"""Least squares on many subsets of the columns, after one pass over the rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchls.solvers import lstsq
from torchls.stats._inference import factor
from torchls.stats._reading.arrays import ArrayLike, as_weights
from torchls.stats._reading.columns import constant_column, read_data

# Columns of unit size that are this far apart are independent beyond doubt.
_CLEAR_DISTANCE = 1e-4


class Subsets:
    """The data compressed to Q'X and Q'y: at most p + 1 rows with the same inner products.

    Attributes:
        constant: the constant column's position in a list, which is empty if there is none.
        llf_shift: what the weights add to a log-likelihood.
    """

    def __init__(self, X: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None) -> None:
        design, response, self.columns = read_data(X, y, weights=weights)
        self.nobs, self.width = design.shape
        roots = as_weights(weights, self.nobs, design).sqrt().detach()
        constant = constant_column(design)
        self.constant = [] if constant is None else [constant]
        self.llf_shift = roots.log().sum()
        data = torch.column_stack([design, response]).detach()
        compressed = factor.triangular_factor(data * roots.unsqueeze(-1))
        self.X, self.y = compressed[:, :-1], compressed[:, -1]
        self._unit_X_and_y = torch.column_stack([factor.unit_columns(self.X), self.y])
        self._rounding_size = self.y.norm() * len(self.y)
        self._rcond = factor.collinearity_tolerance(design, self.columns)

    def check_estimable(self, chosen: Sequence[int]) -> None:
        """The chosen columns are independent, and fewer than the rows."""
        factor.check_tall(self.nobs, len(chosen))
        if chosen:
            factor.check_independent(
                self.X[:, list(chosen)], self.columns.take(chosen), self._rcond
            )

    def fit(self, chosen: Sequence[int]) -> tuple[Tensor, int]:
        """The residual sum of squares on the chosen columns, and their rank."""
        count = len(chosen)
        stacked = self._unit_X_and_y[:, [*chosen, self.width]]
        # Samplers ask for thousands of subsets, so the clear cases get one bare QR: its diagonal
        # holds each column's distance from those before it.
        distances = torch.geqrf(stacked)[0].diagonal().abs()
        if count < len(distances) and min(distances[:count].tolist(), default=1) > _CLEAR_DISTANCE:
            return distances[count].square(), count
        design = stacked[:, :count]
        result = lstsq(design, self.y, method="svd", rcond=self._rcond)
        return (self.y - design @ result.solution).square().sum(), int(result.rank)

    def require_noise(self, ssr: Tensor) -> None:
        factor.require_noise(factor.is_exact(ssr, self._rounding_size))
