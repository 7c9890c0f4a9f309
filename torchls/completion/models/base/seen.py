"""Which items each user has rated, and how."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.forks import lazy
from torchls._core.sides import SIDES, Side
from torchls._core.sparse_rows import SparseRows, check_pattern, row_offsets
from torchls._core.tensors import padded
from torchls.data import Ratings
from torchls.data.internal import PreparedRatings
from torchls.kernels.top_k import Lists, entries_of

# What may be known of each rating, and what stands for it where it is not.
_DETAILS = {"values": math.nan, "weights": 1.0, "dropped": False}


class Entries(NamedTuple):
    """Ratings, by the model's row numbers."""

    users: Tensor  # int64
    items: Tensor  # int64
    values: Tensor
    weights: Tensor | None = None

    def rows(self, side: Side) -> Tensor:
        return self.users if side == "user" else self.items

    def pairs(self) -> Tensor:
        return self.users << 32 | self.items

    def where(self, chosen: Tensor) -> "Entries":
        return Entries(*(None if part is None else part[chosen] for part in self))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Seen:
    """User u rated the item rows `columns[offsets[u]:offsets[u + 1]]`.

    The tensors stay on the CPU, may be mapped from a prepared file, and are never written to.
    """

    offsets: Tensor  # int64 [users + 1]
    columns: Tensor  # int32 [ratings]
    item_counts: Tensor  # int64 [items]
    values: Tensor | None = None  # NaN where unknown, as all are in files of format 1
    weights: Tensor | None = None
    dropped: Tensor | None = None  # bool: the user was last folded in without this rating

    @lazy
    def user_counts(self) -> Tensor:
        return self.offsets.diff()

    @lazy
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """NumPy is several times quicker than torch for the few numbers of one request."""
        return self.offsets.contiguous().numpy(), self.columns.numpy()

    @lazy
    def _rated(self) -> dict[Side, np.ndarray]:
        return {side: np.append(self.counts(side).numpy() > 0, False) for side in SIDES}

    @staticmethod
    def of(ratings: Ratings) -> "Seen":
        counts, has_values = ratings._counts("item"), ratings._has_values
        if isinstance(ratings, PreparedRatings):
            read = ratings._grouped_later("user")
            return _Unread(ratings._offsets("user"), counts, read, has_values)
        rows = ratings._grouped("user")
        return Seen(rows.offsets, rows.columns, counts, _values(rows, has_values), rows.weights)

    @classmethod
    def nothing(cls, num_users: int, num_items: int) -> Self:
        zero = torch.zeros(1, dtype=torch.int64, device="cpu")
        return cls(zero.expand(num_users + 1), zero[:0].int(), zero.expand(num_items))

    @classmethod
    def restored(cls, num_users: int, num_items: int, tensors: dict[str, Tensor]) -> Self:
        """From `stored`, or else a ValueError."""
        offsets, columns = tensors.pop("offsets"), tensors.pop("columns")
        check_pattern("seen items", offsets, columns, (num_users, num_items))
        for name, detail in tensors.items():
            is_right = (
                detail.dtype == torch.bool if name == "dropped" else detail.is_floating_point()
            )
            if (
                not is_right
                or detail.isinf().any()
                or (name == "weights" and not detail.min() >= 0)
            ):
                raise ValueError(f"the {name} of its seen items are impossible")
            detail = detail.float() if detail.dtype == torch.float16 else detail
            tensors[name] = detail.expand(len(columns))
        return cls(offsets, columns, torch.bincount(columns, minlength=num_items), **tensors)

    def stored(self) -> dict[str, Tensor]:
        details = {name: getattr(self, name) for name in _DETAILS}
        compact = {name: _compact(each) for name, each in details.items() if each is not None}
        return {"offsets": self.offsets, "columns": self.columns} | compact

    def counts(self, side: Side) -> Tensor:
        return self.user_counts if side == "user" else self.item_counts

    def rated(self, side: Side) -> np.ndarray:
        """Whether each row has a rating, and then False, for the row -1."""
        return self._rated[side]

    def lists(self, user_rows: np.ndarray) -> Lists:
        return Lists(*self._arrays, user_rows)

    def histories(self, user_rows: Tensor) -> SparseRows:
        """The ratings from which these users were learned. A row of -1 has none."""
        if user_rows.shape[0] == 1 and self.dropped is None and (row := int(user_rows)) >= 0:
            start, stop = self._arrays[0][row : row + 2].tolist()
            offsets, own = torch.from_numpy(np.array([0, stop - start])), slice(start, stop)
            return SparseRows(offsets, self.columns[own], *self._numbers(own))
        places, positions = entries_of(self.offsets, user_rows)
        if self.dropped is not None:
            kept = ~self.dropped[positions]
            places, positions = places[kept], positions[kept]
        offsets = row_offsets(torch.bincount(places, minlength=len(user_rows)))
        return SparseRows(offsets, self.columns[positions], *self._numbers(positions))

    def positions(self, side: Side, rows: Tensor) -> Tensor:
        """Where the ratings of these distinct rows are."""
        if side == "user":
            return entries_of(self.offsets, rows)[1]
        wanted = np.zeros(len(self.item_counts), dtype=bool)
        wanted[rows.numpy()] = True
        return torch.from_numpy(np.flatnonzero(wanted[self.columns.numpy()]))

    def entries(self, positions: Tensor) -> Entries:
        users = torch.searchsorted(self.offsets.contiguous(), positions, right=True) - 1
        return Entries(users, self.columns[positions].long(), *self._numbers(positions))

    def grown(self, num_users: int, num_items: int) -> "Seen":
        offsets = row_offsets(padded(self.user_counts, num_users))
        counts = padded(self.item_counts, num_items)
        return self._with(offsets=offsets, item_counts=counts)

    def marked(self, positions: Tensor, dropped: bool) -> "Seen":
        if len(positions) == 0 or (self.dropped is None and not dropped):
            return self
        marks = self._detail("dropped").clone().index_fill_(0, positions, dropped)
        return self._with(dropped=marks if marks.any() else None)

    def updated(self, new: Entries) -> "Seen":
        """With these ratings, in place of any earlier ones of the same pairs."""
        new = new.where(new.users.argsort(stable=True))
        positions = self.positions("user", new.users.unique_consecutive())
        gone = positions[torch.isin(self.entries(positions).pairs(), new.pairs())]
        old = self.entries(gone)
        ends = self.offsets[new.users + 1]
        ends = ends - torch.searchsorted(gone, ends)

        def spliced(column: Tensor, added: Any) -> Tensor:
            kept = np.delete(column.numpy(), gone.numpy()) if len(gone) else column.numpy()
            return torch.from_numpy(np.insert(kept, ends.numpy(), np.asarray(added)))

        def counted(side: Side) -> Tensor:
            counts = self.counts(side)
            gained, lost = (each.rows(side).bincount(minlength=len(counts)) for each in (new, old))
            return counts + gained - lost

        given = {"values": new.values, "weights": new.weights, "dropped": None}
        details = {
            name: spliced(self._detail(name), _DETAILS[name] if added is None else added)
            for name, added in given.items()
            if added is not None or getattr(self, name) is not None
        }
        columns = spliced(self.columns, new.items)
        return Seen(row_offsets(counted("user")), columns, counted("item"), **details)

    def plus(self, user_rows: Tensor, item_rows: Tensor) -> "Seen":
        """With these pairs hidden from recommendations too, and nothing learned from them."""
        values = torch.full([len(user_rows)], math.nan, device="cpu")
        new = Entries(user_rows, item_rows, values)
        old = self.entries(self.positions("user", user_rows.unique()))
        new = new.where(~torch.isin(new.pairs(), old.pairs()))
        seen = self.updated(new)
        positions = seen.positions("user", new.users.unique())
        added = positions[torch.isin(seen.entries(positions).pairs(), new.pairs())]
        return seen.marked(added, dropped=True)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Copies of a model share this, as it is immutable and often most of their size."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _with(self, **changes: Any) -> "Seen":
        return Seen(**self.__getstate__() | changes)

    def _detail(self, name: str) -> Tensor:
        if (detail := getattr(self, name)) is not None:
            return detail
        return torch.tensor(_DETAILS[name], device="cpu").expand(len(self.columns))

    def _numbers(self, positions: Tensor | slice) -> tuple[Tensor, Tensor | None]:
        weights = None if self.weights is None else self.weights[positions]
        return self._detail("values")[positions], weights


class _Unread(Seen):
    """Reads a prepared file's ratings, and so checks them all, only once they are used.

    Training needs just the counts, and each of several processes only its shard of the rest.
    """

    _read: Callable[[], SparseRows]
    _has_values: bool

    def __init__(
        self, offsets: Tensor, item_counts: Tensor, read: Callable[[], SparseRows], has_values: bool
    ) -> None:
        vars(self).update(offsets=offsets, item_counts=item_counts)
        self._read, self._has_values = read, has_values

    @lazy
    def columns(self) -> Tensor:
        return self._read().columns

    @lazy
    def values(self) -> Tensor:
        return _values(self._read(), self._has_values)

    @lazy
    def weights(self) -> Tensor | None:
        return self._read().weights

    def __reduce__(self) -> tuple[Any, ...]:
        return Seen, tuple(self.__getstate__().values())


def _values(rows: SparseRows, has_values: bool) -> Tensor:
    return rows.values if has_values else rows.values[:1].clone().expand(len(rows.values))


def _compact(detail: Tensor) -> Tensor:
    """One number if all are equal, as for clicks; 16 bits each if that is exact, as for stars."""
    if len(detail) and bool((detail == detail[0]).all()):
        return detail[:1].clone()
    if detail.dtype == torch.float32 and torch.equal(half := detail.half(), detail):
        return half
    return detail
