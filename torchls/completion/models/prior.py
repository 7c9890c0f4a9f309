"""The Gaussian prior of one side's rows, and the rows' posterior under it.

A table here is [rows, 1 + rank]: each row's bias, then its factor.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchls._core.gram import gram, product
from torchls.kernels.rows import RowProblem, Unknowns

Result = TypeVar("Result")

# Every precision has a Gamma(1, 1) prior, which is weak for standardized ratings.
_SHAPE = _RATE = 1.0
_NEW_SHARE = 0.05  # of later ratings, taken to be of new ids


class Prior(NamedTuple):
    """Each column is Gaussian, with a mean that is linear in the log of the row's number of
    ratings: much-rated items are, as a rule, better liked."""

    trend: Tensor  # [2, 1 + rank]: intercepts and slopes
    variances: Tensor  # [1 + rank]

    @classmethod
    def inferred(
        cls, table: Tensor, features: Tensor, random: np.random.Generator | None = None
    ) -> "Prior":
        """A draw from the Normal-Gamma posterior given the table, or else its mean."""
        feature_gram, products, squares = (
            gram(features, right).cpu().double().numpy()
            for right in (features, table, table.square())
        )
        precision = feature_gram + np.eye(2)
        trend = np.linalg.solve(precision, products)
        residuals = np.maximum(squares[0] - (trend * products).sum(0), 0)
        variances = draw_variance(residuals, feature_gram[0, 0], random)
        if random is not None:
            noise = random.standard_normal(trend.shape) * np.sqrt(variances)
            trend += np.linalg.solve(np.linalg.cholesky(precision).T, noise)
        return cls(table.new_tensor(trend), table.new_tensor(variances))

    def solve_posterior(
        self,
        solve: Callable[[RowProblem, Unknowns], Result],
        fixed: Tensor,
        features: Tensor,
        noise: Tensor,
        noise_variance: float,
        standardized: tuple[float, float],
    ) -> tuple[Tensor, Result]:
        """The rows' table given the other side's, and what `solve` returned.

        Standard normal `noise` gives a draw, and zeros give the posterior mean. `standardized` is
        the ratings' mean and scale.
        """
        # In these units every dimension has the penalty 1, and the kernels need only one.
        units = (self.variances / noise_variance).sqrt()
        bias_penalty = float(units[0]) ** -2
        units[0] = 1
        problem = RowProblem(
            fixed=fixed[:, 1:] * units[1:],
            fixed_biases=fixed[:, 0].contiguous(),
            shift=standardized[0],
            scale=1 / standardized[1],
            penalty=1.0,
            bias_penalty=bias_penalty,
        )
        unknowns = Unknowns(
            factors=fixed.new_zeros(len(features), fixed.shape[1] - 1),
            biases=fixed.new_zeros(len(features)),
            centers=product(features, self.trend / units),
            noise=noise * noise_variance**0.5,
        )
        result = solve(problem, unknowns)
        return as_table(unknowns).mul_(units).mul_(features[:, :1]), result


def count_features(counts: Tensor, like: Tensor) -> Tensor:
    """[rows, 2]: one and the log of the count; zeros for a row without ratings."""
    return torch.stack([counts > 0, counts.clamp(min=1).double().log()], dim=1).to(like)


def newcomer_shares(counts: Tensor) -> Tensor:
    """[rows], adding up to 1: how far each row stands for the unknown id of a later rating.

    That id is either a rare one that the sample missed, and like those that it met once (Good and
    Turing), or a new one, and like that of any rating.
    """
    shares = (counts == 1) + _NEW_SHARE * counts.double()
    return shares / shares.numpy().sum()


def as_table(unknowns: Unknowns) -> Tensor:
    assert unknowns.biases is not None
    return torch.cat([unknowns.biases.unsqueeze(1), unknowns.factors], dim=1)


def draw_variance(
    squares: np.ndarray | float, count: float, random: np.random.Generator | None
) -> np.ndarray:
    """Of Gaussian values with that count and sum of squares. Without `random`, the typical one."""
    shape, rate = _SHAPE + count / 2, _RATE + np.asarray(squares) / 2
    return rate / (shape if random is None else random.standard_gamma(shape, rate.shape))
