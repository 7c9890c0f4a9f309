"""The Gaussian prior of one side's rows, and the rows' posterior under it.

A table here is [rows, 1 + rank]: each row's bias, then its factor.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchls._core.tensors import sent_to
from torchls.kernels.rows import RowProblem, Unknowns

Result = TypeVar("Result")

# Every variance's inverse has a Gamma(1, 1) prior, which is weak for standardized ratings.
_SHAPE = _RATE = 1.0
_NEW_SHARE = 0.05  # of later ratings, taken to be of new ids


class Prior(NamedTuple):
    """Each column of the table is Gaussian about its column of `centers`."""

    centers: Tensor  # [rows, 1 + rank]
    variances: np.ndarray  # [1 + rank]

    def solve_posterior(
        self,
        solve: Callable[[RowProblem, Unknowns], Result],
        fixed: Tensor,
        noise_variance: float,
        standardized: tuple[float, float],
        noise: Tensor | None = None,
        weights: tuple[Tensor | None, Tensor | None] = (None, None),
    ) -> tuple[Tensor, Result]:
        """The rows' posterior mean given the other side's table, and what `solve` returned.

        Standard normal `noise` makes it a draw. `standardized` is the ratings' mean and scale, and
        `weights` are those of the rows and of the columns.
        """
        # In these units every dimension has the penalty 1, and the kernels need only one.
        units = sent_to(fixed, np.append(1, np.sqrt(self.variances[1:] / noise_variance)))
        problem = RowProblem(
            fixed=fixed[:, 1:] * units[1:],
            fixed_biases=fixed[:, 0].contiguous(),
            column_weights=weights[1],
            shift=standardized[0],
            scale=1 / standardized[1],
            penalty=1.0,
            bias_penalty=noise_variance / float(self.variances[0]),
        )
        unknowns = Unknowns(
            factors=fixed.new_zeros(len(self.centers), fixed.shape[1] - 1),
            biases=fixed.new_zeros(len(self.centers)),
            centers=self.centers / units,
            noise=None if noise is None else noise * noise_variance**0.5,
            row_weights=weights[0],
        )
        result = solve(problem, unknowns)
        return as_table(unknowns).mul_(units), result

    def rough_variances(self, precisions: Tensor, partner_squares: Tensor) -> Tensor:
        """Of the posterior, from the sum of the precisions of each row's ratings, [rows], and the
        mean squares of the other side's table."""
        information = torch.nn.functional.pad(partner_squares[1:], (1, 0), value=1.0)
        return (
            (precisions.unsqueeze(1) * information)
            .add_(sent_to(information, 1 / self.variances))
            .reciprocal_()
        )


def count_features(counts: Tensor, like: Tensor) -> Tensor:
    """[rows, 2]: one and the log of the count; zeros for a row without ratings.

    The centers are linear in these, since much-rated items are, as a rule, better liked.
    """
    return torch.stack([counts > 0, counts.clamp(min=1).double().log()], dim=1).to(like)


def newcomer_shares(counts: Tensor) -> Tensor:
    """Weights [rows] that sum to 1, under which the rows resemble the unknown id of a later rating.

    That id is either a rare one that the sample missed, and so like the rows with one rating (the
    Good-Turing estimate), or a new one, and so like the row of a random rating.
    """
    shares = (counts == 1) + _NEW_SHARE * counts.double()
    return shares / shares.numpy().sum()


def as_table(unknowns: Unknowns) -> Tensor:
    """Without biases, the first column is zero."""
    if unknowns.biases is None:
        return torch.nn.functional.pad(unknowns.factors, (1, 0))
    return torch.cat([unknowns.biases.unsqueeze(1), unknowns.factors], dim=1)


def draw_variance(
    squares: np.ndarray | float, count: float, random: np.random.Generator | None
) -> np.ndarray:
    """Of Gaussian values with that count and sum of squares. Without `random`, the typical one."""
    shape, rate = _SHAPE + count / 2, _RATE + np.asarray(squares) / 2
    return rate / (shape if random is None else random.standard_gamma(shape, rate.shape))
