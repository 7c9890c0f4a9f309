"""Reading the priors of the Bayesian linear models."""

import torch
from torch import Tensor

from torchls._core.tensor_checks import checked_cholesky
from torchls.errors import InputError, ShapeError
from torchls.stats._reading.arrays import ArrayLike, as_tensor, as_vector, check_positive


def read_prior(mean: ArrayLike, covariance: ArrayLike, X: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients' prior mean (p,), and the lower Cholesky factor of their covariance."""
    size = X.shape[1]
    matrix = as_tensor("prior_covariance", covariance, X.device).double()
    if matrix.shape not in ((), (size,), (size, size)):
        raise ShapeError(
            f"prior_covariance must be a number or have shape ({size},) or ({size}, {size}), "
            f"not {tuple(matrix.shape)}"
        )
    if matrix.ndim < 2:
        matrix = torch.diag(matrix.expand(size))
    centre = as_vector("prior_mean", mean, size, X, broadcast=True)
    return centre, checked_cholesky("prior_covariance", matrix)


def read_noise_prior(noise_prior: tuple[float, float] | None) -> tuple[float, float]:
    if not isinstance(noise_prior, tuple | list) or len(noise_prior) != 2:
        raise InputError(f"noise_prior must be a pair (shape, rate), not {noise_prior!r}")
    shape, rate = noise_prior
    check_positive("noise_prior's shape", shape)
    check_positive("noise_prior's rate", rate)
    return float(shape), float(rate)
