"""Whitening, which turns weighted and generalized least squares into ordinary."""

import dataclasses

import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True)
class Noise:
    """The noise's covariance up to a factor, by its root: lower triangular, a diagonal or none."""

    root: Tensor | None

    @property
    def is_correlated(self) -> bool:
        return self.root is not None and self.root.ndim == 2

    def whiten(self, values: Tensor) -> Tensor:
        if self.root is None:
            return values
        if values.ndim == 1:
            return self.whiten(values.unsqueeze(-1)).squeeze(-1)
        if self.is_correlated:
            return torch.linalg.solve_triangular(self.root, values, upper=False)
        return values / self.root.unsqueeze(-1)

    def log_determinant(self) -> Tensor | float:
        if self.root is None:
            return 0.0
        return 2 * (self.root.diagonal() if self.is_correlated else self.root).log().sum()
