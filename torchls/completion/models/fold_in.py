"""The steps of `Recommender.fold_in` that need no model."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchls._core.sides import SIDES, Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.events import Events
from torchls.completion.models.history import AppendRule, History
from torchls.data import Ids
from torchls.data.internal import warn
from torchls.errors import DataError

Masks = dict[Side, np.ndarray]  # for each side, a bool for each new event


class Transaction:
    """Undoes a block's changes to a model if the block raises.

    The block may replace parameters, buffers and the named attributes. It changes a tensor in
    place only through `write`, which keeps just the rows that it overwrites.
    """

    def __init__(self, model: nn.Module, *attributes: str) -> None:
        self._attributes = [(model, name, getattr(model, name)) for name in attributes]
        for module in model.modules():
            parameters = module.named_parameters(recurse=False, remove_duplicate=False)
            buffers = module.named_buffers(recurse=False, remove_duplicate=False)
            self._attributes += [(module, *each) for each in chain(parameters, buffers)]
        self._overwritten: list[tuple[Tensor, Tensor, Tensor]] = []

    def write(self, table: Tensor, rows: Tensor, values: Tensor) -> None:
        rows = rows.to(table.device)
        self._overwritten.append((table, rows, table[rows]))
        _write(table, rows, values)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *_: object) -> None:
        if error is not None:
            for table, rows, values in reversed(self._overwritten):
                _write(table, rows, values)
            for module, name, value in self._attributes:
                setattr(module, name, value)


def events_to_use(side: str, new: Events, known: Masks, cold: Masks) -> Masks:
    """The sides to solve, in order, with the events that each is solved from.

    `known` is True for the events whose user or item the model can score, and `cold` for those
    where it has no more than a cold-start embedding, from features.
    """
    if side == "auto":  # new items go first, so that a new user's ratings of them count as well
        is_new = {each: ~known[each] | cold[each] for each in SIDES}
        for_items = known["user"] & is_new["item"]
        has_item = known["item"] | _shares_row(new, "item", for_items)
        user_is_solved = _shares_row(new, "user", ~is_new["item"] | is_new["user"])
        uses: Masks = {"item": for_items, "user": has_item & user_is_solved}
    else:
        uses = {"item": known["user"]} if side == "items" else {"user": known["item"]}
    uses = {each: used for each, used in uses.items() if used.any()}
    if not uses:
        partner = {"auto": "user or item", "users": "item", "items": "user"}[side]
        raise DataError(
            f"none of the {len(new):,} ratings has a known {partner}, so nothing can be folded "
            "in; check the ids and `side`, or train again with these ratings"
        )
    return uses


def events_to_remember(new: Events, uses: Masks, history: History) -> Events:
    """All but those that would make a row look trained although it is not solved."""
    used = np.logical_or.reduce(list(uses.values()))
    users, items = (
        (history.counts(side, new.rows(side)) > 0) | _shares_row(new, side, used) for side in SIDES
    )
    return new[users & items]


def rows_to_solve(
    side: Side, new: Events, history: History, ids: Ids, rule: AppendRule
) -> Iterator[tuple[Tensor, SparseRows]]:
    """Blocks of the row numbers that have new events, with the ratings to solve them from."""
    for events in history.by_blocks_of_users(new) if side == "user" else [new]:
        indices = events.distinct(side)
        earlier = rule.surviving(history.events_of(side, indices), events)
        if rule.append:
            events = rule.with_values(earlier) + events
        elif earlier:
            rows, count = earlier.distinct(side), len(earlier.distinct_pairs())
            warn(
                f"fold_in learns a row from the new ratings alone, so {len(rows):,} known "
                f"{side}(s), first {ids[int(rows[0])]!r}, lost {count:,} earlier rating(s); "
                f"pass append=True (--append) to keep those, or give all ratings of each {side}"
            )
        ratings = events.summed() if rule.sums_events else events
        yield torch.from_numpy(indices), ratings.grouped(side, indices)


def _write(table: Tensor, rows: Tensor, values: Tensor) -> None:
    # A table that was made in inference mode can be changed only in it.
    with torch.inference_mode(table.is_inference()):
        table[rows] = values.to(table)


def _shares_row(events: Events, side: Side, chosen: np.ndarray) -> np.ndarray:
    """Which events have the user, or the item, of a chosen event."""
    if chosen.all() or not chosen.any():
        return chosen
    return np.isin(events.rows(side), events.rows(side)[chosen])
