"""Biases that hold for one user or item during one span of time."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls._core.tensors import take_known
from torchls.completion.models.base.files import require
from torchls.completion.models.parts.part import Pairs, Part, Sizes
from torchls.completion.models.solving.task import RowTask
from torchls.errors import DataWarning

BUCKETS = 2**32  # spans that a level can tell apart
_LARGEST_SECONDS = 10**11  # the year 5138
_TENSORS = ("keys", "effects", "variances")


def warn_of_unit(times: Tensor) -> None:
    if len(times) and times.max() >= _LARGEST_SECONDS:
        warnings.warn(
            f"times are taken as seconds since 1970, but {int(times.max())} looks like a smaller "
            "unit, so the time effects will be wrong; divide the times, or give dates",
            DataWarning,
            stacklevel=2,
        )


def cell_keys(rows: Tensor, times: Tensor, start: int, span: int) -> Tensor:
    """One int64 for each row and span of time; negative for an unknown row or a far time."""
    buckets = (times - start) // span
    keys = rows.long() * BUCKETS + buckets
    return keys.masked_fill_((buckets < 0) | (buckets >= BUCKETS), -1)


class Level(NamedTuple):
    """A cell is a row during `span` seconds, counted from `start`, in which it has ratings."""

    side: Side
    start: int
    span: int
    keys: Tensor  # int64 [cells], ascending, on the CPU
    effects: Tensor  # [cells]
    variances: Tensor  # [2]: of the effect of an unknown cell, and of a typical known one

    def places(self, pairs: Pairs) -> Tensor:
        """Each pair's cell, or -1."""
        rows = pairs.user_rows if self.side == "user" else pairs.item_rows
        if pairs.times is None:
            return torch.full_like(rows, -1)
        keys = cell_keys(rows, pairs.times, self.start, self.span)
        places = torch.searchsorted(self.keys, keys).clamp_(max=len(self.keys) - 1)
        return places.masked_fill_(self.keys[places] != keys, -1)


@dataclass(frozen=True, eq=False)
class TimeEffects(Part, name="time_effects"):
    """In standardized units. A pair gets the effects of all its cells."""

    levels: list[Level]

    def offsets(self, pairs: Pairs) -> Tensor | None:
        if pairs.times is None:
            return None
        warn_of_unit(pairs.times)
        return torch.stack(
            [take_known(each.effects, each.places(pairs)) for each in self.levels]
        ).sum(0)

    def variance(self, pairs: Pairs) -> Tensor:
        """Of the sum of each pair's effects."""
        known = [(each.places(pairs) >= 0).to(each.variances.device) for each in self.levels]
        return torch.stack(
            [each.variances[own.long()] for each, own in zip(self.levels, known, strict=True)]
        ).sum(0)

    def learned(self, task: RowTask) -> "TimeEffects":
        """A row that is solved without times has taken its effects into its bias."""

        side, numbers = task.side, task.numbers
        assert numbers is not None

        def cleared(level: Level) -> Level:
            stale = torch.isin(level.keys // BUCKETS, numbers).to(level.effects.device)
            return level._replace(effects=level.effects.masked_fill(stale, 0))

        return TimeEffects([cleared(each) if each.side == side else each for each in self.levels])

    def moved(self, convert: Callable[[Tensor], Tensor]) -> "TimeEffects":
        return TimeEffects(
            [
                each._replace(effects=convert(each.effects), variances=convert(each.variances))
                for each in self.levels
            ]
        )

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors = {
            f"{n}.{name}": getattr(level, name)
            for n, level in enumerate(self.levels)
            for name in _TENSORS
        }
        return tensors, {"levels": [level[:3] for level in self.levels]}

    @classmethod
    def restored(cls, sizes: Sizes, tensors: dict[str, Tensor], info: dict[str, Any]) -> Self:
        levels = [
            Level(side, int(start), int(span), *(tensors[f"{n}.{name}"] for name in _TENSORS))
            for n, (side, start, span) in enumerate(info["levels"])
        ]
        require(len(levels) > 0 and all(map(_is_sound, levels)), "its time effects are impossible")
        return cls(levels)


def _is_sound(level: Level) -> bool:
    return (
        level.side in SIDES
        and level.span > 0
        and level.keys.dtype == torch.int64
        and level.keys.shape == level.effects.shape == (len(level.keys),)
        and level.variances.shape == (2,)
        and bool(
            level.keys[0] >= 0 and (level.keys.diff() > 0).all() and level.variances.min() >= 0
        )
    )
