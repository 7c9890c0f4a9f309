"""Biases that hold for one user or item during one span of time."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchls._core.sides import SIDES, Side
from torchls._core.sparse_rows import entries_of
from torchls._core.tensors import take_known
from torchls.completion.models.component import Component, require
from torchls.completion.models.fold_in import Transaction
from torchls.data.internal import warn

BUCKETS = 2**32  # spans that a level can tell apart
_LARGEST_SECONDS = 10**11  # the year 5138
_TENSORS = ("keys", "effects", "variances")


def warn_of_unit(times: Tensor) -> None:
    if len(times) and times.max() >= _LARGEST_SECONDS:
        warn(
            f"times are taken as seconds since 1970, but {int(times.max())} looks like a smaller "
            "unit, so the time effects will be wrong; divide the times, or give dates"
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
    keys: Tensor  # int64 [cells], ascending
    effects: Tensor  # [cells]
    variances: Tensor  # [2]: of the effect of an unknown cell, and of a typical known one

    def places(self, user_rows: Tensor, item_rows: Tensor, times: Tensor | None) -> Tensor:
        """Each pair's cell, or -1."""
        rows = user_rows if self.side == "user" else item_rows
        if times is None:
            return torch.full_like(rows, -1).to(self.keys.device)
        keys = cell_keys(rows, times, self.start, self.span).to(self.keys.device)
        places = torch.searchsorted(self.keys, keys).clamp_(max=len(self.keys) - 1)
        return places.masked_fill_(self.keys[places] != keys, -1)


class TimeEffects(Component):
    """In standardized units. A pair gets the effects of all its cells.

    Level n has the buffers `keys_n`, `effects_n` and `variances_n`.
    """

    def __init__(self, levels: Sequence[Sequence[Any]], **tensors: Tensor) -> None:
        super().__init__(tensors, levels=[[side, int(a), int(b)] for side, a, b in levels])

    @classmethod
    def of(cls, levels: Sequence[Level]) -> Self:
        tensors = {
            f"{name}_{n}": getattr(level, name).to(level.effects.device, copy=True)
            for n, level in enumerate(levels)
            for name in _TENSORS
        }
        return cls([level[:3] for level in levels], **tensors)

    @property
    def levels(self) -> list[Level]:
        return [
            Level(side, start, span, *(getattr(self, f"{name}_{n}") for name in _TENSORS))
            for n, (side, start, span) in enumerate(self.settings["levels"])
        ]

    def effects(self, user_rows: Tensor, item_rows: Tensor, times: Tensor) -> Tensor:
        warn_of_unit(times)
        pairs = user_rows, item_rows, times
        found = [take_known(level.effects, level.places(*pairs)) for level in self.levels]
        return torch.stack(found).sum(0)

    def variance(self, user_rows: Tensor, item_rows: Tensor, times: Tensor | None) -> Tensor:
        """Of the sum of each pair's effects."""
        pairs = user_rows, item_rows, times
        found = [level.variances[(level.places(*pairs) >= 0).long()] for level in self.levels]
        return torch.stack(found).sum(0)

    def clear(self, side: Side, indices: Tensor, change: Transaction) -> None:
        """For rows that were solved without times, whose biases now include their effects."""
        for level in self.levels:
            if level.side == side:
                limits = torch.stack([indices, indices + 1], dim=1).flatten() * BUCKETS
                offsets = torch.searchsorted(level.keys, limits.to(level.keys.device)).cpu()
                _, cells = entries_of(offsets, torch.arange(0, len(offsets), 2, device="cpu"))
                change.write(level.effects, cells, level.effects.new_zeros(()))

    def check(self, num_users: int, num_items: int, rank: int) -> None:
        levels = self.levels
        require(len(levels) > 0 and all(map(_is_sound, levels)), "its time effects are impossible")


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
