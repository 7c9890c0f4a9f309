"""What a blend stores beside its scorers: their weights, and what defines their signals."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_number
from torchls._core.gram import gram
from torchls._core.tensors import sent_to
from torchls.completion.models.component import Component, require
from torchls.completion.models.events import Events
from torchls.completion.models.low_rank_links import LowRankLinks
from torchls.completion.models.neighbors import Neighbors
from torchls.completion.models.profiles import Profiles, profiles_of
from torchls.completion.models.repeats import Repeats
from torchls.completion.models.scorer import ItemLinks
from torchls.completion.models.trend import Trend
from torchls.kernels.dense import eigh, one_thread

Weights = dict[str, list[float]]  # for each scorer, one for each of its signals

# Stored weights refer to these, so other values would need a new model format.
_BAND_WIDTHS = (4, 12, 48)  # in the item factors' principal directions; the rest are a last band
PRIOR_COUNTS = (0.3, 3.0)  # the trend's signals are log(1 + count / prior)


class BlendWeights(Component):
    """The settings `new` and `repeats` are the `Weights` without and with `include_seen`.

    `decays` and `half_lives` define the profiles.
    """

    directions: Tensor  # [rank, any]: the leading eigenvectors of Q'Q, with Q the item factors
    inverse_gram: Tensor | None  # [rank, rank]: of Q'Q with a ridge, if there is a taste scorer
    time_quantiles: Tensor | None

    def __init__(
        self,
        directions: Tensor,
        inverse_gram: Tensor | None = None,
        time_quantiles: Tensor | None = None,
        **settings: Any,
    ) -> None:
        buffers = {"directions": directions, "inverse_gram": inverse_gram}
        super().__init__(buffers | {"time_quantiles": time_quantiles}, **settings)

    @classmethod
    def unweighted(
        cls,
        item_factors: Tensor,
        time_quantiles: np.ndarray | None,
        decays: Sequence[float],
        half_lives: Sequence[float],
    ) -> Self:
        basis = eigh(gram(item_factors))[1]
        directions = basis.flip(1)[:, : sum(_BAND_WIDTHS)]
        # Taste is the factors' score for the latest items, so it needs an order.
        inverse_gram = ridge_inverse(item_factors) if len(decays) > 1 else None
        times = None if time_quantiles is None else torch.from_numpy(time_quantiles)
        profiles = {"decays": list(decays), "half_lives": list(half_lives)}
        return cls(directions, inverse_gram, times, **profiles, new={}, repeats={}).to(basis.device)

    def profiles(self, events: Events, count: int) -> Profiles:
        """Of `count` queries, which are the events' users."""
        settings, times = self.settings, self.time_quantiles
        quantiles = None if times is None else times.numpy(force=True)
        return profiles_of(events, count, settings["decays"], settings["half_lives"], quantiles)

    def band_scales(self, weights: Sequence[float]) -> tuple[Tensor, float]:
        """What each of `directions` weighs beyond the last band, and that band's weight."""
        *leading, rest = weights
        extra = np.repeat(leading, _BAND_WIDTHS)[: self.directions.shape[1]] - rest
        return sent_to(self.directions, extra), rest

    def signal_counts(self, components: Mapping[str, Component]) -> dict[str, int]:
        """For each scorer of a model with these components."""
        decays = len(self.settings["decays"])
        counts = {"factors": len(_BAND_WIDTHS) + 1}
        if self.inverse_gram is not None:
            counts["taste"] = decays
        for name, component in components.items():
            if isinstance(component, Trend):
                counts[name] = len(PRIOR_COUNTS) * len(component.counts)
            elif isinstance(component, Repeats):
                counts[name] = decays + 3 + len(self.settings["half_lives"])
            elif isinstance(component, ItemLinks | LowRankLinks):
                counts[name] = decays + isinstance(component, Neighbors)
        return counts

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        self._require_floats(
            directions=(rank, min(rank, sum(_BAND_WIDTHS))), inverse_gram=(rank, rank)
        )
        for decay in self.settings["decays"]:
            check_number("decay", decay, high=1)
        for half_life in self.settings["half_lives"]:
            check_number("half_life", half_life, positive=True)
        times = self.time_quantiles
        if times is not None or self.settings["half_lives"]:
            require(times is not None and times.dim() == 1 and len(times) > 0, "it lacks its times")

    def check_among(self, components: Mapping[str, Component]) -> None:
        counts = self.signal_counts(components)
        for weights in (self.settings["new"], self.settings["repeats"]):
            fits = all(np.shape(own) == (counts[name],) for name, own in weights.items())
            is_whole = {"factors", "trend"} <= weights.keys()
            require(fits and is_whole, "its weights do not fit its scorers")
            is_finite = all(np.isfinite(own).all() for own in weights.values())
            require(is_finite, "its weights are not finite")


def ridge_inverse(item_factors: Tensor) -> Tensor:
    """(Q'Q + ridge I)^-1, which takes a sum of item factors Q to the user factor that fits it."""
    spectrum, basis = eigh(gram(item_factors))
    with one_thread():
        return basis / (spectrum + spectrum.median().clamp(min=1)) @ basis.T
