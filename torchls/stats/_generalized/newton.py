"""The damped Newton iteration behind every generalized linear model."""

import dataclasses
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchls.errors import NoSolutionError, RankError
from torchls.stats._reading.columns import Columns

_HALVINGS = 50
# A relative change in the deviance that rounding can explain.
_ROUNDING = 1e-11
# Steps this small that no longer shrink are the rounding noise of an ill-conditioned design.
_NOISE_FLOOR = 1e-6
# A row that moves by less than this share of the largest move stands still.
_STILL = 1e-9


@dataclasses.dataclass(frozen=True)
class Likelihood(ABC):
    """A deviance that depends on the coefficients through the linear predictor X @ params."""

    X: Tensor
    offset: Tensor
    columns: Columns

    @abstractmethod
    def deviance(self, eta: Tensor) -> float:
        """Infinite where eta is out of range."""

    @abstractmethod
    def step(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step in the coefficients, and upper R with R'R the Fisher information."""

    @abstractmethod
    def gains(self, move: Tensor) -> Tensor:
        """How far a move of eta takes rows towards a perfect fit at infinity; else negative."""


class Optimum(NamedTuple):
    params: Tensor
    eta: Tensor
    information_root: Tensor
    steps: int
    converged: bool


def maximize(likelihood: Likelihood, params: Tensor, max_steps: int, tolerance: float) -> Optimum:
    """Iterate from a valid start until a full step changes eta by a relative `tolerance`.

    The deviance cannot tell convergence: it also settles when the coefficients run off to infinity.
    """
    eta = likelihood.X @ params + likelihood.offset
    deviance = likelihood.deviance(eta)
    first_size, last_change = 0.0, math.inf
    for steps in range(1, max_steps + 1):
        step, root = _step(likelihood, eta, steps)
        move = likelihood.X @ step
        change = _largest(move)
        first_size = first_size or _largest(eta)  # the yardstick if eta tends to zero
        size = max(first_size, _largest(eta))
        _refuse_separation(likelihood, step, move)
        if change <= tolerance * size or last_change <= change <= _NOISE_FLOOR * size:
            if likelihood.deviance(eta + move) < math.inf:
                params, eta = params + step, eta + move
            return Optimum(params, eta, root, steps, converged=True)
        # Rounding can hide what the last few steps gain, so those need only stay in range.
        is_closing_in = change <= min(last_change / 2, _NOISE_FLOOR * size)
        damped = _damp(likelihood, eta, move, math.inf if is_closing_in else deviance)
        if damped is None:
            break
        fraction, eta, deviance = damped
        params, last_change = params + fraction * step, change
        _refuse_separation(likelihood, params, eta - likelihood.offset)
    return Optimum(params, eta, _step(likelihood, eta, steps)[1], steps, converged=False)


def _largest(values: Tensor) -> float:
    low, high = torch.aminmax(values)
    return max(-float(low), float(high))


def _step(likelihood: Likelihood, eta: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    try:
        return likelihood.step(eta)
    except RankError as error:
        if steps == 1:  # the columns themselves are collinear
            raise
        raise NoSolutionError(
            "the fit ran to the edge of the family's range, through separation or a link that "
            "does not suit the data; drop or merge columns, or use the default link"
        ) from error


def _damp(
    likelihood: Likelihood, eta: Tensor, move: Tensor, deviance: float
) -> tuple[float, Tensor, float] | None:
    """The largest fraction 1, 1/2, ... of a move that stays in range and does not do worse."""
    for halvings in range(_HALVINGS):
        fraction = 0.5**halvings
        moved = eta.add(move, alpha=fraction)
        reached = likelihood.deviance(moved)
        if reached < math.inf and reached <= deviance + _ROUNDING * abs(deviance):
            return fraction, moved, reached
    return None


def _refuse_separation(likelihood: Likelihood, direction: Tensor, move: Tensor) -> None:
    """A direction that improves some rows for ever, and harms none, proves there is no maximum."""
    worst, best = map(float, torch.aminmax(likelihood.gains(move)))
    if best <= 0 or worst < -_STILL * best:
        return
    sizes = likelihood.X.abs().amax(0) * direction.reshape(len(direction), -1).abs().amax(1)
    involved = (sizes > 1e-6 * sizes.max()).nonzero().flatten().tolist()
    raise NoSolutionError(
        f"separation: a combination of the columns {list(likelihood.columns.take(involved).names)} "
        "predicts some responses perfectly, so no finite maximum-likelihood estimate exists; "
        "drop or merge columns, or use a prior (laplace_approximation)"
    )
