"""Response distributions of generalized linear models: Var[y] = scale * V(mu) / weight."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, lgamma

from torchls._core.checks import check_choice
from torchls.errors import InputError
from torchls.stats._generalized.links import POSITIVE, REALS, UNIT, Interval, Link, find_link
from torchls.stats._reading.arrays import check_positive, require


class Family(ABC):
    """A response distribution together with its link. The methods take the predictor eta."""

    name: str
    default_link: str
    means: Interval = POSITIVE
    support = "positive"
    is_discrete = False  # then y can sit on the edge of `means`
    scale: float | None = None  # where the family fixes it

    def __init__(self, link: str | tuple[str, float] | None, alpha: float) -> None:
        self.alpha = alpha
        self._link_setting = self.default_link if link is None else link
        self.link = find_link(self._link_setting, alpha)
        if not self._admits(self.link):
            raise InputError(
                f"the {self.link.name} link is not strictly monotone over the means of the "
                f"{self.name} family; try link={self.default_link!r}"
            )

    def __reduce__(self) -> tuple:  # a link's functions cannot be pickled, but its name can
        return type(self), (self._link_setting, self.alpha)

    def check_response(self, y: Tensor) -> None:
        low, high = self.means
        inside = (y >= low) & (y <= high) if self.is_discrete else y > low
        rule = f"y must be in the range of the {self.name} family ({self.support})"
        require(inside, rule, "correct it or choose another family")

    def allows(self, eta: Tensor) -> Tensor:
        """Whether each eta gives a mean inside the range of both the link and the family."""
        low, high = self.predictors
        return (eta > low) & (eta < high)

    @property
    def predictors(self) -> Interval:
        low = max(self.means[0], self.link.means[0])
        high = min(self.means[1], self.link.means[1])
        ends = self.link.forward(torch.tensor([low, high], dtype=torch.float64))
        return float(ends.min()), float(ends.max())

    def mean(self, eta: Tensor) -> Tensor:
        return self.link.inverse(self._resolved(eta))

    def moments(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """mu, d mu / d eta and V(mu)."""
        eta = self._resolved(eta)
        mean = self.link.inverse(eta)
        return mean, self.link.slope(eta), self._variance(mean, eta)

    def residual(self, y: Tensor, mean: Tensor, eta: Tensor) -> Tensor:
        return y - mean

    def starting_mean(self, y: Tensor, weights: Tensor) -> Tensor:
        return (y + y.mean()) / 2

    @abstractmethod
    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        """Each row's unit deviance."""

    @abstractmethod
    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        """Each row's log-likelihood at mu = y."""

    @abstractmethod
    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor: ...

    def _admits(self, link: Link) -> bool:
        return link.means != UNIT

    def _resolved(self, eta: Tensor) -> Tensor:
        return eta.clamp(*self.link.resolved)


def _x_log_ratio(x: Tensor, y: Tensor) -> Tensor:
    """x ln(x / y), zero at x = 0. Several times as fast as `torch.xlogy`."""
    return x * (x / y).clamp_min(torch.finfo(x.dtype).tiny).log()


class _Gaussian(Family):
    name, default_link, means, support = "gaussian", "identity", REALS, "any number"

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return (y - self.mean(eta)).square()

    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        return -torch.log(2 * math.pi * scale / weights) / 2

    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor:
        return torch.ones_like(mu)

    def _admits(self, link: Link) -> bool:
        # Links such as the log confine the mean to positive values. Even powers fold the line.
        at_minus_one, at_one = link.forward(torch.tensor([-1.0, 1.0]))
        return super()._admits(link) and bool(at_minus_one != at_one)


class _Binomial(Family):
    name, default_link, means, support = "binomial", "logit", UNIT, "a proportion from 0 to 1"
    is_discrete, scale = True, 1.0

    def residual(self, y: Tensor, mean: Tensor, eta: Tensor) -> Tensor:
        # y - mu, without the cancellation that would hide a mean on its way to 1.
        return y * self._complement(eta) - (1 - y) * mean

    def starting_mean(self, y: Tensor, weights: Tensor) -> Tensor:
        return (weights * y + 0.5) / (weights + 1)

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return 2 * (_x_log_ratio(y, self.mean(eta)) + _x_log_ratio(1 - y, self._complement(eta)))

    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        successes, failures = weights * y, weights * (1 - y)
        ways = lgamma(weights + 1) - lgamma(successes + 1) - lgamma(failures + 1)
        return ways + torch.xlogy(successes, y) + torch.xlogy(failures, 1 - y)

    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor:
        return mu * self._complement(eta)

    def _admits(self, link: Link) -> bool:
        return True

    def _complement(self, eta: Tensor) -> Tensor:
        return self.link.complement(self._resolved(eta))


class _Poisson(Family):
    name, default_link, support = "poisson", "log", "zero or more"
    is_discrete, scale = True, 1.0

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        mu = self.mean(eta)
        return 2 * (_x_log_ratio(y, mu) - y + mu)

    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        return weights * (torch.xlogy(y, y) - y - lgamma(y + 1))

    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor:
        return mu


class _Gamma(Family):
    name, default_link = "gamma", "inverse"

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        ratio = y / self.mean(eta)
        return 2 * (ratio - 1 - ratio.log())

    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        shape = weights / scale
        return shape * (shape.log() - 1) - lgamma(shape) - y.log()

    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor:
        return mu.square()


class _Exponential(_Gamma):
    name, scale = "exponential", 1.0


class _InverseGaussian(Family):
    name, default_link = "inverse_gaussian", "inverse_squared"

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        return (y / self.mean(eta) - 1).square() / y

    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        return -torch.log(2 * math.pi * scale * y**3 / weights) / 2

    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor:
        return mu**3


class _NegativeBinomial(Family):
    name, default_link, support = "negative_binomial", "log", "zero or more"
    is_discrete, scale = True, 1.0

    def deviance(self, y: Tensor, eta: Tensor) -> Tensor:
        mu, size = self.mean(eta), 1 / self.alpha
        return 2 * (_x_log_ratio(y, mu) - (y + size) * torch.log1p((y - mu) / (mu + size)))

    def saturated_log_density(self, y: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
        size = 1 / self.alpha
        ways = lgamma(y + size) - math.lgamma(size) - lgamma(y + 1)
        return weights * (ways + torch.xlogy(y, y / (y + size)) - size * torch.log1p(y / size))

    def _variance(self, mu: Tensor, eta: Tensor) -> Tensor:
        return mu * (1 + self.alpha * mu)


_KINDS = _Gaussian, _Binomial, _Poisson, _Gamma, _Exponential, _InverseGaussian, _NegativeBinomial
_FAMILIES: dict[str, type[Family]] = {kind.name: kind for kind in _KINDS} | {"bernoulli": _Binomial}


def find_family(name: str, link: str | tuple[str, float] | None, alpha: float) -> Family:
    check_choice("family", name, [*_FAMILIES, "multinomial"])
    check_positive("alpha", alpha)
    return _FAMILIES[name](link, float(alpha))
