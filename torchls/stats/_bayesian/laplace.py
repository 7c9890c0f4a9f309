"""The mode of a posterior, and the Gaussian that matches its curvature there."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian
from torch.distributions import Distribution, MultivariateNormal

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_integer
from torchls.errors import ConvergenceWarning, InputError, NotPositiveDefiniteError, ShapeError
from torchls.stats._reading.arrays import ArrayLike, as_tensor, check_positive

LogDensity = Callable[[Tensor], Tensor]

_HALVINGS = 60


class LaplaceApproximation(NamedTuple):
    """A Gaussian approximation to a posterior.

    Attributes:
        posterior: over (p,); its mean is the MAP estimate.
        log_evidence: the approximate log marginal likelihood.
        log_occam_factor: the log evidence less the log-likelihood at the mode.
    """

    posterior: MultivariateNormal
    log_evidence: Tensor
    log_occam_factor: Tensor


def laplace_approximation(
    log_likelihood: LogDensity,
    prior: Distribution | LogDensity,
    start: ArrayLike,
    *,
    max_steps: int = 100,
    tolerance: float = 1e-8,
) -> LaplaceApproximation:
    """Find the posterior's mode by Newton's method, and fit a Gaussian there.

    Both densities must be twice differentiable by autograd; their values are summed. Raises
    `NotPositiveDefiniteError` if the point found is not a strict maximum.

    Args:
        log_likelihood: a function of the parameters (p,).
        prior: a distribution, or a normalized log density.
        start: (p,), where the search begins. It sets the dtype and the device.
        max_steps: running out of them gives a `ConvergenceWarning`.
        tolerance: stop once a step is shorter than this, in posterior standard deviations.
    """
    check_integer("max_steps", max_steps, 1)
    check_positive("tolerance", tolerance)
    log_prior = prior.log_prob if isinstance(prior, Distribution) else prior
    point = torch.atleast_1d(as_tensor("start", start)).detach()
    if point.ndim != 1:
        raise ShapeError(f"start must have shape (p,), not {tuple(point.shape)}")

    def log_joint(parameters: Tensor) -> Tensor:
        return log_likelihood(parameters).sum() + log_prior(parameters).sum()

    with torch.no_grad():
        terms = log_likelihood(point), log_prior(point)
        if not all(term.isfinite().all() for term in terms):
            raise InputError("the log posterior is not finite at start; start inside its support")
        # A prior such as Gamma(2.0, 1.0) works in float32 whatever it is given.
        eps = max(torch.finfo(term.dtype).eps for term in terms)
        mode = _climb(log_joint, point, eps, max_steps, tolerance)
        precision = -hessian(log_joint, mode)
        lower, failed = torch.linalg.cholesky_ex(precision)
        if failed:
            raise NotPositiveDefiniteError(
                "the negative Hessian is not positive definite where the search stopped, so that "
                "is no strict maximum; try another start or a stronger prior"
            )
        log_volume = len(mode) * math.log(2 * math.pi) / 2 - lower.diagonal().log().sum()
        log_occam_factor = log_prior(mode).sum() + log_volume
        posterior = MultivariateNormal(mode, precision_matrix=(precision + precision.mT) / 2)
        log_evidence = log_likelihood(mode).sum() + log_occam_factor
    return LaplaceApproximation(posterior, log_evidence, log_occam_factor)


def _climb(
    log_joint: LogDensity, point: Tensor, eps: float, max_steps: int, tolerance: float
) -> Tensor:
    last_gain = math.inf
    for _ in range(max_steps):
        height, gradient = log_joint(point), jacobian(log_joint, point)
        step = _ascent(gradient, hessian(log_joint, point))
        gain = float(gradient @ step)  # also the step's squared length, in standard deviations
        rounding = 16 * eps * (1 + abs(float(height)))
        if gain <= tolerance**2 or last_gain <= gain <= rounding:
            return point + step
        for _ in range(_HALVINGS):
            if _height(log_joint, point + step) >= height - rounding:
                point = point + step
                break
            step = step / 2
        last_gain = gain
    warnings.warn(
        f"the search for the mode had not converged after {max_steps} steps; raise max_steps, "
        "and check that the posterior is smooth and has a mode",
        ConvergenceWarning,
        stacklevel=3,
    )
    return point


@full_precision
def _ascent(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Newton's step, with the eigenvalues' signs dropped so that it always leads uphill."""
    if not (gradient.isfinite().all() and curvature.isfinite().all()):
        raise InputError("the log posterior's derivatives are not finite; try another start")
    units = curvature.diagonal().abs().sqrt()
    units = torch.where(units > 0, units, 1)
    values, vectors = torch.linalg.eigh(curvature / units.outer(units))
    sizes = values.abs().clamp_min(torch.finfo(values.dtype).eps)
    return vectors @ ((gradient / units) @ vectors / sizes) / units


def _height(log_joint: LogDensity, point: Tensor) -> float:
    try:
        return float(log_joint(point))
    except ValueError:  # how torch.distributions reports a point outside the support
        return -math.inf
