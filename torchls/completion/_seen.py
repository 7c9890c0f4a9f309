"""Which items each user has rated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Seen:
    """User u rated the item rows `columns[offsets[u]:offsets[u + 1]]`.

    The tensors stay on the CPU, may be mapped from a prepared file, and are never written to.
    """

    offsets: Tensor  # int64 [users + 1]
    columns: Tensor  # int32 [ratings]
    item_counts: Tensor  # int64 [items]

    @classmethod
    def counted(cls, offsets: Tensor, columns: Tensor, num_items: int) -> Self:
        return cls(offsets, columns, torch.bincount(columns, minlength=num_items))

    @classmethod
    def nothing(cls, num_users: int, num_items: int) -> Self:
        zero = torch.zeros(1, dtype=torch.int64, device="cpu")
        return cls(zero.expand(num_users + 1), zero[:0].int(), zero.expand(num_items))

    @cached_property
    def user_counts(self) -> Tensor:
        return self.offsets.diff()

    def pairs(self, user_rows: Tensor) -> tuple[Tensor, Tensor]:
        """For each item that these users rated: the user's place in `user_rows`, and the item.

        A row of -1 has rated nothing.
        """
        counts = self.user_counts[user_rows] * (user_rows >= 0)
        places = torch.repeat_interleave(counts)
        shifts = self.offsets[user_rows] - (counts.cumsum(0) - counts)
        entries = shifts.index_select(0, places).add_(torch.arange(len(places), device="cpu"))
        return places, self.columns.index_select(0, entries)

    def plus(self, user_rows: Tensor, item_rows: Tensor) -> "Seen":
        """With these pairs too. Users who have rated nothing yet must come in ascending order."""
        ends = self.offsets[user_rows + 1]
        columns = np.insert(self.columns.numpy(), ends.numpy(), item_rows.numpy())
        added = torch.bincount(user_rows + 1, minlength=len(self.offsets)).cumsum(0)
        counts = self.item_counts + torch.bincount(item_rows, minlength=len(self.item_counts))
        return Seen(self.offsets + added, torch.from_numpy(columns), counts)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Copies of a model share this, as it is immutable and often most of their size."""
        return self
