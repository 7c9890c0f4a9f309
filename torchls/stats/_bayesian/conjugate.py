"""Conjugate updates of a probability, a vector of probabilities and a rate."""

from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import Beta, Dirichlet, Gamma

from torchls._core.tensor_checks import broadcast_batch
from torchls.errors import InputError, ShapeError
from torchls.stats._reading.arrays import ArrayLike, as_tensor, require

Prior = TypeVar("Prior", Beta, Dirichlet, Gamma)


def conjugate_update(prior: Prior, counts: ArrayLike, *, trials: ArrayLike | None = None) -> Prior:
    """The posterior after seeing `counts`, a distribution of the prior's own kind.

    Counts are totals. They broadcast against the prior's batch shape, one posterior each.

    Args:
        prior: a `Beta` for a probability, a `Dirichlet` for class probabilities, or a `Gamma`
            for a Poisson rate.
        counts: whole numbers: the successes (*), each class's count (*, K), or the events (*).
        trials: (*), the number of trials for a `Beta`; the number of observations, or the
            exposure, for a `Gamma`. A `Dirichlet` takes none.

    Example:
        >>> conjugate_update(Beta(1.0, 1.0), 48, trials=50).mean
        tensor(0.9423)
    """
    if isinstance(prior, Dirichlet):
        if trials is not None:
            raise InputError("a Dirichlet prior takes only the counts; leave out trials")
        seen = _counts("counts", counts, _positive(prior.concentration))
        if seen.shape[-1:] != prior.event_shape:
            raise ShapeError(f"counts must have shape (*, {prior.event_shape[0]}), one a class")
        broadcast_batch(prior=prior.batch_shape, counts=seen.shape[:-1])
        return Dirichlet(prior.concentration + seen)
    if not isinstance(prior, Beta | Gamma):
        raise InputError(f"prior must be a torch.distributions Beta, Dirichlet or Gamma: {prior!r}")
    if trials is None:
        raise InputError("counts is a total, so say how many observations it covers with trials=")
    if isinstance(prior, Beta):
        first, second = _positive(prior.concentration1), _positive(prior.concentration0)
        seen, total = _counts("counts", counts, first), _counts("trials", trials, first)
        broadcast_batch(prior=prior.batch_shape, counts=seen.shape, trials=total.shape)
        require(seen <= total, "counts cannot exceed trials", "pass the number of successes")
        return Beta(first + seen, second + (total - seen))
    shape, rate = _positive(prior.concentration), _positive(prior.rate)
    seen, exposure = _counts("counts", counts, shape), as_tensor("trials", trials, rate.device)
    broadcast_batch(prior=prior.batch_shape, counts=seen.shape, trials=exposure.shape)
    possible = (exposure > 0) | ((exposure == 0) & (seen == 0))
    require(possible, "trials must be positive", "pass the number of observations")
    return Gamma(shape + seen, rate + exposure.to(rate))


def _positive(parameter: Tensor) -> Tensor:
    holds = (parameter > 0) & torch.isfinite(parameter)
    require(holds, "the prior's parameters must be positive", "use 1 for a flat prior")
    return parameter


def _counts(name: str, values: ArrayLike, like: Tensor) -> Tensor:
    counts = as_tensor(name, values, like.device)
    is_count = (counts >= 0) & (counts == counts.round())
    require(is_count, f"{name} must be whole numbers, zero or more", "pass counts, not rates")
    return counts.to(like.dtype)
