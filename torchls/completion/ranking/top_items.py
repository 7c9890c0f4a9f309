"""Ranked lists as users get them."""

import math
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from torchls.data import Ids


@dataclass(frozen=True, eq=False)
class TopItems:
    """A ranked list for each user or item that was asked about, in the order asked.

    Attributes:
        items: `items[n]` is a list of at most k raw item ids, best first.
        scores: `scores[n]` is a CPU tensor of their scores, of the same length.
    """

    items: list[list[Any]]
    scores: list[Tensor]

    def __len__(self) -> int:
        return len(self.items)

    @classmethod
    def _of(cls, ids: Ids, scores: Tensor, rows: Tensor) -> Self:
        """A score of -inf marks an empty place."""
        filled = scores > -math.inf
        if filled.all():
            return cls(ids._take(rows), list(scores))
        lengths = filled.sum(dim=1)
        listed = ids[rows[filled]]
        ends = lengths.cumsum(0).tolist()
        items = [listed[start:end] for start, end in zip([0, *ends], ends, strict=False)]
        return cls(items, list(scores[filled].split_with_sizes(lengths.tolist())))
