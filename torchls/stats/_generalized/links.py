"""Link functions eta = g(mu) of generalized linear models."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtri

from torchls._core.checks import check_choice
from torchls.errors import InputError

Elementwise = Callable[[Tensor], Tensor]
Interval = tuple[float, float]

REALS = (-math.inf, math.inf)
POSITIVE = (0.0, math.inf)
UNIT = (0.0, 1.0)

# exp(-300) can still be squared in float64.
_FAR = 300.0


@dataclasses.dataclass(frozen=True)
class Link:
    """A strictly monotone map of the open interval `means`.

    Attributes:
        slope: d mu / d eta, as a function of eta.
        complement: 1 - mu as a function of eta, which keeps its digits where mu rounds to 1.
        resolved: the eta beyond which mu, or 1 - mu, is lost to underflow.
    """

    name: str
    forward: Elementwise
    inverse: Elementwise
    slope: Elementwise
    complement: Elementwise
    means: Interval = UNIT
    resolved: Interval = REALS


def _power(a: float) -> Link:
    if a == 0:
        return _NAMED["log"]
    return Link(
        {1: "identity", 0.5: "sqrt", -1: "inverse", -2: "inverse_squared"}.get(a, f"power {a:g}"),
        forward=lambda mu: mu**a,
        inverse=lambda eta: eta ** (1 / a),
        slope=lambda eta: eta ** (1 / a - 1) / a,
        complement=lambda eta: 1 - eta ** (1 / a),
        means=REALS if a == 1 else POSITIVE,
    )


def _odds_power(a: float) -> Link:
    if a == 0:
        return _NAMED["logit"]

    def log_odds(eta: Tensor) -> Tensor:
        return torch.log1p(a * eta) / a

    return Link(
        f"odds_power {a:g}",
        forward=lambda mu: torch.expm1(a * mu.logit()) / a,
        inverse=lambda eta: log_odds(eta).sigmoid(),
        slope=lambda eta: _logistic_density(log_odds(eta)) / (1 + a * eta),
        complement=lambda eta: (-log_odds(eta)).sigmoid(),
    )


def _negative_binomial(a: float) -> Link:
    def inverse(eta: Tensor) -> Tensor:
        return 1 / (a * torch.expm1(eta.abs()))

    return Link(
        "negative_binomial",
        forward=lambda mu: -torch.log1p(1 / (a * mu)),
        inverse=inverse,
        slope=lambda eta: inverse(eta) * (1 + a * inverse(eta)),
        complement=lambda eta: 1 - inverse(eta),
        means=POSITIVE,
        resolved=(-_FAR, 0),
    )


def _logistic_density(eta: Tensor) -> Tensor:
    return eta.sigmoid() * (-eta).sigmoid()


def _normal_tail(eta: Tensor) -> Tensor:
    return torch.erfc(eta / math.sqrt(2)) / 2


def _mirrored(name: str, link: Link, sign: int) -> Link:
    """The link `sign * g(1 - mu)`, which swaps the roles of success and failure."""
    low, high = link.resolved
    return Link(
        name,
        forward=lambda mu: sign * link.forward(1 - mu),
        inverse=lambda eta: link.complement(sign * eta),
        slope=lambda eta: -sign * link.slope(sign * eta),
        complement=lambda eta: link.inverse(sign * eta),
        resolved=(low, high) if sign > 0 else (-high, -low),
    )


_LOG = Link(
    "log",
    forward=torch.log,
    inverse=torch.exp,
    slope=torch.exp,
    complement=lambda eta: -torch.expm1(eta),
    means=POSITIVE,
    resolved=(-_FAR, math.inf),
)
_LOGIT = Link(
    "logit",
    forward=torch.logit,
    inverse=torch.sigmoid,
    slope=_logistic_density,
    complement=lambda eta: (-eta).sigmoid(),
    resolved=(-_FAR, _FAR),
)
_PROBIT = Link(
    "probit",
    forward=ndtri,
    inverse=lambda eta: _normal_tail(-eta),
    slope=lambda eta: torch.exp(-eta * eta / 2) / math.sqrt(2 * math.pi),
    complement=_normal_tail,
    resolved=(-math.sqrt(2 * _FAR), math.sqrt(2 * _FAR)),
)
_CLOGLOG = Link(
    "cloglog",
    forward=lambda mu: torch.log(-torch.log1p(-mu)),
    inverse=lambda eta: -torch.expm1(-eta.exp()),
    slope=lambda eta: torch.exp(eta - eta.exp()),
    complement=lambda eta: torch.exp(-eta.exp()),
    resolved=(-_FAR, math.log(_FAR)),
)
_NAMED = {
    link.name: link
    for link in (
        *map(_power, (1, 0.5, -1, -2)),
        _LOG,
        _LOGIT,
        _PROBIT,
        _CLOGLOG,
        _mirrored("loglog", _CLOGLOG, -1),
        _mirrored("logc", _LOG, 1),
    )
}
_WITH_EXPONENT = {"power": _power, "odds_power": _odds_power}


def find_link(link: str | tuple[str, float], alpha: float) -> Link:
    """The link of that name, or of that (kind, exponent). `alpha` is the negative binomial's."""
    match link:
        case "negative_binomial":
            return _negative_binomial(alpha)
        case (str(kind), int(exponent) | float(exponent)) if math.isfinite(exponent):
            check_choice("a link with an exponent", kind, list(_WITH_EXPONENT))
            return _WITH_EXPONENT[kind](float(exponent))
        case str() if link in _NAMED:
            return _NAMED[link]
    raise InputError(
        f"link must be one of {', '.join(map(repr, _NAMED))}, 'negative_binomial', ('power', a) "
        f"or ('odds_power', a), not {link!r}"
    )
