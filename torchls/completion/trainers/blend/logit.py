"""The multinomial logit: the weights under which a softmax over candidates finds the targets."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchls.solvers import lstsq

_MOST_STEPS, _MOST_HALVINGS, _TOLERANCE = 20, 12, 1e-4
_TINY = 1e-12


class Choices(NamedTuple):
    """Users' candidates, on the CPU. Each user has at least one target."""

    signals: Tensor  # [users, candidates, signals], with 0 for padding
    is_candidate: Tensor  # bool [users, candidates]; the other places are padding
    is_target: Tensor  # likewise

    @classmethod
    def concat(cls, parts: Sequence["Choices"]) -> "Choices":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


def fit_logit(choices: Choices, ridge: float) -> Tensor:
    """Weights [signals], by Newton's method.

    It minimizes the users' mean cross-entropy, in which a user counts as the root of their number
    of targets, plus ridge / 2 times the squared weights of the standardized signals.
    """
    mask, counts = choices.is_candidate, choices.is_target.sum(1, keepdim=True).float()
    targets, shares = choices.is_target / counts, counts.sqrt() / counts.sqrt().sum()
    signals = choices.signals.to(torch.float32, copy=True)
    magnitudes = torch.linalg.vector_norm(signals, dim=(0, 1))
    _center(signals, mask / mask.sum(1, keepdim=True).float())
    scales = torch.linalg.vector_norm(signals.mul_(mask[..., None]), dim=(0, 1))
    # A signal that is the same for all of a user's candidates, up to rounding, says nothing.
    scales = scales.where(scales > 1e-5 * magnitudes, torch.inf) / mask.sum().sqrt()
    signals /= scales

    def log_probabilities(weights: Tensor) -> Tensor:
        return (signals @ weights).masked_fill_(~mask, -torch.inf).log_softmax(1)

    def loss(weights: Tensor) -> float:
        entropy = -(shares * targets * log_probabilities(weights))[choices.is_target].double().sum()
        return float(entropy + ridge / 2 * weights @ weights)

    weights = signals.new_zeros(signals.shape[2])
    before = loss(weights)
    for _ in range(_MOST_STEPS):
        probabilities = log_probabilities(weights).exp()
        _center(signals, probabilities)  # which changes no probability
        responses = signals @ weights + targets / probabilities.clamp_(min=_TINY) - 1
        rows = signals.flatten(0, 1), responses.flatten()
        row_weights = (shares * probabilities * mask).flatten()
        step = lstsq(*rows, ridge=ridge, weights=row_weights).solution - weights
        for _ in range(_MOST_HALVINGS):
            if (after := loss(weights + step)) < before:
                break
            step /= 2
        weights, gain, before = weights + step, before - after, after
        if gain < _TOLERANCE:
            break
    return weights / scales


def _center(signals: Tensor, probabilities: Tensor) -> None:
    signals -= probabilities[:, None] @ signals
