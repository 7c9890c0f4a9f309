"""Which items each user has rated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.sides import Side
from torchls._core.sparse_rows import check_pattern, row_offsets
from torchls._core.tensors import padded


@dataclass(frozen=True, eq=False)
class Seen:
    """User u rated the item rows `columns[offsets[u]:offsets[u + 1]]`.

    The tensors stay on the CPU, may be mapped from a prepared file, and are never written to.
    """

    offsets: Tensor  # int64 [users + 1]
    columns: Tensor  # int32 [ratings]
    item_counts: Tensor  # int64 [items]

    @classmethod
    def checked(cls, num_users: int, num_items: int, offsets: Tensor, columns: Tensor) -> Self:
        check_pattern("seen items", offsets, columns, (num_users, num_items))
        return cls(offsets, columns, torch.bincount(columns, minlength=num_items))

    @classmethod
    def nothing(cls, num_users: int, num_items: int) -> Self:
        zero = torch.zeros(1, dtype=torch.int64, device="cpu")
        return cls(zero.expand(num_users + 1), zero[:0].int(), zero.expand(num_items))

    @cached_property
    def user_counts(self) -> Tensor:
        return self.offsets.diff()

    def counts(self, side: Side) -> Tensor:
        return self.user_counts if side == "user" else self.item_counts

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

    def grown(self, num_users: int, num_items: int) -> "Seen":
        offsets = row_offsets(padded(self.user_counts, num_users))
        return Seen(offsets, self.columns, padded(self.item_counts, num_items))

    def after_fold_in(self, users: Tensor, items: Tensor, used: Tensor) -> "Seen":
        """With the pairs that are new, but none that would make an unsolved row look known."""
        user_known, item_known = self.user_counts > 0, self.item_counts > 0
        user_known[users[used]] = item_known[items[used]] = True
        kept = user_known[users] & item_known[items]
        num_items = len(self.item_counts)
        pairs = (users[kept] * num_items + items[kept]).unique()
        affected = (pairs // num_items).unique()
        places, old_items = self.pairs(affected)
        pairs = pairs[~torch.isin(pairs, affected[places] * num_items + old_items)]
        return self.plus(pairs // num_items, pairs % num_items)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Copies of a model share this, as it is immutable and often most of their size."""
        return self
