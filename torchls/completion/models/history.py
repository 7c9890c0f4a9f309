"""What each user of a model has interacted with, how, and when."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchls._core.forks import lazy
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows, check_pattern
from torchls._core.storage import take_prefixed
from torchls.completion.models.event_table import NO_EVENTS, EventTable, Segment, offsets_of, spans
from torchls.completion.models.events import Events, sparse_rows
from torchls.data import Ratings
from torchls.kernels.top_k import Lists

_TABLES = ("ratings", "repeats", "set_aside", "excluded")
_EMPTY = EventTable()
_RECENT_SHARE = 0.05  # of the events
_FLOATS, _INTEGERS = (torch.float16, torch.float32, torch.float64), (torch.int32, torch.int64)
_DTYPES = {"values": _FLOATS, "weights": _FLOATS, "times": _INTEGERS, "nanoseconds": _INTEGERS}


class AppendRule(NamedTuple):
    """How new events join the earlier ones."""

    append: bool  # a row that is solved keeps its earlier events
    sums_events: bool  # a pair's events add up, as implicit feedback does
    with_values: Callable[[Events], Events]  # fills in the values that are NaN, or raises

    def surviving(self, earlier: Events, new: Events) -> Events:
        """A new event replaces the earlier ones of its pair, unless it is added to them."""
        return earlier if self.append and self.sums_events else earlier.without_pairs_of(new)


@dataclass(frozen=True, eq=False)
class History:
    """Immutable, and always on the CPU. Users are ascending row numbers unless a method says not.

    Attributes:
        item_counts: How many ratings each item has, those set aside included.
        ratings: What each user's scores come from. For a model of implicit feedback, a pair's
            events are summed here. A model of format 1 stored no values, and has NaN for them.
        repeats: The events behind those sums. A user without a row here has no repeated pair.
        set_aside: Events that a fold-in without `append` left out. The next append restores them.
        excluded: Other items to leave out of each user's lists: held-out and set-aside ones.
    """

    num_users: int
    item_counts: np.ndarray
    ratings: EventTable = _EMPTY
    repeats: EventTable = _EMPTY
    set_aside: EventTable = _EMPTY
    excluded: EventTable = _EMPTY

    @classmethod
    def of(cls, train: Ratings) -> Self:
        ratings = EventTable((Segment(*train.table.by_user()),))
        return cls(train.num_users, train.table.counts("item").numpy(), ratings)

    def with_repeats(self, train: Ratings) -> Self:
        """For a model that sums a pair's events: with those behind its training ratings."""
        if not train.table.sums_events:
            return self
        return replace(self, repeats=EventTable((Segment(*train.table.by_user(events=True)),)))

    def counts(self, side: Side, rows: np.ndarray) -> np.ndarray:
        """The number of interactions of these rows, in any order. A row of -1 has none."""
        if side == "item":
            return self.item_counts[rows] * (rows >= 0)
        return self.ratings.lengths(rows) + self.excluded.lengths(rows)

    def all_counts(self, side: Side) -> Tensor:
        return torch.from_numpy(self.item_counts if side == "item" else self._user_counts)

    @lazy
    def trained_items(self) -> np.ndarray:
        return self.item_counts > 0

    def popularity(self) -> Tensor:
        """Each item's share of the users."""
        return torch.from_numpy(self.item_counts / max(np.count_nonzero(self._user_counts), 1))

    @property
    def has_times(self) -> bool:
        return any("times" in segment.columns for segment in self.ratings.segments)

    @lazy
    def trend(self) -> np.ndarray:
        """Recent popularity: each item's share of the users, in the latest 5% of the events.

        All-time popularity adds less than one user, which breaks ties and keeps every item with
        interactions above 0. Without times it is all there is. This reads the whole history.
        """
        if not self.has_times:
            return self.popularity().numpy()
        users = np.arange(self.num_users)
        lengths = np.maximum(self.ratings.lengths(users), self.repeats.lengths(users))
        blocks = [users[first:last] for first, last in spans(offsets_of(lengths))]
        count = math.ceil(_RECENT_SHARE * lengths.sum())
        start = _least_of_largest((self.events(block).moments() for block in blocks), count)
        counts = self.item_counts / (self.item_counts.max() + 1)
        for events in map(self.events, blocks):
            recent = _bare(events)[events.moments() >= start].distinct_pairs()
            np.add.at(counts, recent.rows("item"), 1.0)
        return counts / max(np.count_nonzero(self._user_counts), 1)

    def rows(self, users: np.ndarray | None = None) -> SparseRows:
        """The ratings of these users, in any order, or else of all."""
        table = self.ratings
        offsets, columns = table.whole(self.num_users) if users is None else table.take(users)
        return sparse_rows(offsets, columns["item_rows"], columns)

    def seen(self, users: np.ndarray) -> tuple[Lists, ...]:
        """The items to leave out of the lists of these users, in any order."""
        return (*self.ratings.item_lists(users), *self.excluded.item_lists(users))

    def events(self, users: np.ndarray, owners: np.ndarray | None = None) -> Events:
        """Unsummed, each user's in the order in which they came. `owners` renumbers the users."""
        owners, repeats = users if owners is None else owners, self.repeats.lengths(users) > 0
        if not repeats.any():
            return self.ratings.events(users, owners)
        plain = self.ratings.events(users[~repeats], owners[~repeats])
        return plain + self.repeats.events(users[repeats], owners[repeats])

    def events_of_user(self, user: int) -> Events:
        """As `events` for one user, who becomes user 0, at the least cost."""
        found = self.repeats.find(user)
        table = self.repeats if found and found[0].lengths[found[1]] else self.ratings
        return table.events(np.array([user]), np.zeros(1, np.int32))

    def events_of(self, side: Side, rows: np.ndarray) -> Events:
        """Those set aside too. For items that are not new, this reads the whole history."""
        if side == "user":
            return self.set_aside.events(rows) + self.events(rows)
        users = np.zeros(0, np.int64)
        if self.item_counts[rows].any():
            wanted = np.isin(np.arange(len(self.item_counts)), rows)
            users = np.union1d(self.ratings.users_with(wanted), self.set_aside.users_with(wanted))
        events = self.events_of("user", users)
        return events[np.isin(events.rows("item"), rows)]

    def by_blocks_of_users(self, new: Events) -> Iterator[Events]:
        """The new events in blocks of whole users, whose earlier events take bounded memory."""
        users, new = new.distinct("user"), new.sorted_by("user")
        starts = np.append(new.rows("user").searchsorted(users), len(new))
        for first, last in spans(offsets_of(self.counts("user", users))):
            yield new[starts[first] : starts[last]]

    def grown(self, num_users: int, num_items: int) -> Self:
        more = num_items - len(self.item_counts)
        counts = np.append(self.item_counts, np.zeros(more, np.int64)) if more else self.item_counts
        return replace(self, num_users=num_users, item_counts=counts)

    def excluding(self, user_rows: Tensor, item_rows: Tensor) -> Self:
        """With these pairs left out of lists too, and nothing learned from them."""
        new = Events({"user_rows": user_rows.numpy(), "item_rows": item_rows.numpy()})
        users = new.distinct("user")
        pairs = (_bare(self.excluded.events(users)) + new).distinct_pairs()
        return replace(self, excluded=self.excluded.replaced(users, pairs))

    def updated(self, new: Events, solved: np.ndarray, rule: AppendRule) -> Self:
        """With new events. Without `append`, the `solved` users' earlier ones are set aside."""
        history = self
        for added in self.by_blocks_of_users(new):
            users = added.distinct("user")
            kept, aside = self.events(users), self.set_aside.events(users)
            if not rule.append:
                moved = np.isin(kept.rows("user"), solved)
                kept, aside = kept[~moved], aside + kept[moved]
            elif aside:
                moved = np.isin(aside.rows("user"), solved) | aside.shares_pair_with(added)
                kept, aside = aside[moved] + kept, aside[~moved]
            kept, aside = rule.surviving(kept, added), rule.surviving(aside, added)
            events = (rule.with_values(kept) if rule.append and rule.sums_events else kept) + added
            history = history._with_users(users, events, aside, rule.sums_events)
        return history

    def tensors(self) -> dict[str, Tensor]:
        """They share this history's memory, and must not be written to."""
        arrays = {"item_counts": self.item_counts}
        for name in _TABLES:
            offsets, columns = getattr(self, name).whole(self.num_users)
            if offsets[-1]:
                arrays |= {f"{name}.{key}": each for key, each in columns.items()}
                arrays[f"{name}.offsets"] = offsets
        return {name: torch.from_numpy(arrays[name]) for name in sorted(arrays)}

    @classmethod
    def from_tensors(cls, num_users: int, num_items: int, tensors: Mapping[str, Tensor]) -> Self:
        """Raises ValueError or KeyError unless the kernels can trust them."""
        rest = {name: tensor.cpu() for name, tensor in tensors.items()}
        counts = rest.pop("item_counts")
        if (counts.dtype, counts.shape) != (torch.int64, (num_items,)) or counts.min() < 0:
            raise ValueError("the counts of its items are impossible")
        stored = {name: take_prefixed(name, rest) for name in _TABLES}
        tables = {
            name: _checked_table(name, own, (num_users, num_items))
            for name, own in stored.items()
            if own
        }
        if rest:
            raise ValueError(f"its history has an unknown part, {min(rest)}")
        return cls(num_users, counts.numpy(), **tables)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Copies of a model share their history, which is often most of their size."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return History.from_tensors, (self.num_users, len(self.item_counts), self.tensors())

    @lazy
    def _user_counts(self) -> np.ndarray:
        return self.counts("user", np.arange(self.num_users))

    def _with_users(self, users: np.ndarray, events: Events, aside: Events, sums: bool) -> Self:
        """With these as all the events of these users."""
        ratings = events.summed() if sums else events
        repeats = NO_EVENTS
        if len(ratings) < len(events):
            pairs = np.sort(events.pairs())
            repeats = events[np.isin(events.rows("user"), pairs[1:][pairs[1:] == pairs[:-1]] >> 32)]
        item_counts = self.item_counts.copy()
        before = self.ratings.events(users), self.set_aside.events(users)
        for sign, (active, inactive) in [(-1, before), (1, (ratings, aside))]:
            inactive = inactive.distinct_pairs() if sums and inactive else inactive
            np.add.at(item_counts, np.append(active.rows("item"), inactive.rows("item")), sign)
        excluded = _bare(self.excluded.events(users)) + _bare(aside)
        excluded = excluded.without_pairs_of(ratings).distinct_pairs() if excluded else excluded
        tables = zip(_TABLES, (ratings, repeats, aside, excluded), strict=True)
        replaced = {name: getattr(self, name).replaced(users, rows) for name, rows in tables}
        return replace(self, item_counts=item_counts, **replaced)


def _bare(events: Events) -> Events:
    return Events({name: events.columns[name] for name in ("user_rows", "item_rows")})


def _least_of_largest(blocks: Iterator[np.ndarray], count: int) -> float:
    """The `count`-th largest of all their entries, without holding them all."""
    largest, least = np.zeros(0), -np.inf
    for block in blocks:
        largest = np.append(largest, block[block > least])
        if len(largest) >= count > 0:
            largest = np.partition(largest, -count)[-count:]
            least = largest[0]
    return least


def _checked_table(name: str, tensors: dict[str, Tensor], shape: tuple[int, int]) -> EventTable:
    offsets, items = tensors.pop("offsets").contiguous(), tensors.pop("item_rows").contiguous()
    check_pattern(name, offsets, items, shape)
    if ("values" in tensors) == (name == "excluded"):
        raise ValueError(f"the values of its {name} are impossible")
    columns = {"item_rows": items.numpy()}
    for key, column in tensors.items():
        if (
            column.dtype not in _DTYPES[key]
            or column.isinf().any()
            or (key == "weights" and not column.min() >= 0)
        ):
            raise ValueError(f"the {key} of its {name} are impossible")
        # A file may hold a column in 16 bits, or as one number for all events.
        column = column.float() if column.dtype == torch.float16 else column
        columns[key] = column.expand(len(items)).numpy()
    return EventTable((Segment(offsets.numpy(), columns),))
