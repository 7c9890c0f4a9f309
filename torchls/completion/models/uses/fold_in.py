"""Adds or refreshes a model's rows from new ratings."""

import functools
import warnings

import torch
from torch import Tensor

from torchls._core.checks import check_choice
from torchls._core.sides import SIDES, Side, other
from torchls._core.sparse_rows import SparseRows, row_offsets
from torchls.completion.models.base.hooks import Model
from torchls.completion.models.base.seen import Entries
from torchls.completion.models.uses.baskets import usable
from torchls.data import Ratings
from torchls.errors import DataError, DataWarning


def fold_in(model: Model, ratings: Ratings, side: str, append: bool) -> None:
    """A failure takes back the new ids and tables."""
    ratings = usable(model, ratings)
    model._check_values(ratings.values.numpy())
    uses = _ratings_to_use(model, ratings, side)
    before = model._attributes()
    try:
        with torch.no_grad():
            model._add_ids(ratings.user_ids, ratings.item_ids)
            users = model.user_ids.rows(ratings.user_ids)[ratings.user_rows]
            items = model.item_ids.rows(ratings.item_ids)[ratings.item_rows]
            _learn(model, Entries(users, items, ratings.values, ratings.weights), uses, append)
    except BaseException:
        vars(model).update(before)
        raise


def _learn(model: Model, new: Entries, uses: dict[Side, Tensor], append: bool) -> None:
    seen = model._seen
    if append and model._goal == "ranking":
        new = _added_up(model, new)
    tasks, left_out = {}, {}
    for side, used in uses.items():
        own = new.where(used)
        positions = seen.positions(side, own.rows(side).unique())
        left_out[side] = positions[~torch.isin(seen.entries(positions).pairs(), own.pairs())]
        earlier = seen.entries(left_out[side])
        if append:
            own = _joined(_with_values(model, earlier), own)
        elif len(earlier.values):
            _warn_of_loss(model, side, earlier)
        tasks[side] = _grouped(side, own)
    for side, task in tasks.items():
        model._solve(side, *task)
    if "user" in left_out:
        seen = seen.marked(left_out["user"], dropped=not append)

    # A rating is remembered unless that would make an unsolved row look known.
    used, kept = functools.reduce(torch.logical_or, uses.values()), torch.tensor(True, device="cpu")
    for side in SIDES:
        rows = new.rows(side)
        kept = kept & ((seen.counts(side)[rows] > 0) | torch.isin(rows, rows[used]))
    model._seen = seen.updated(new.where(kept))


def _added_up(model: Model, new: Entries) -> Entries:
    """With each pair's earlier values added. No pair is new twice."""
    old = model._seen.entries(model._seen.positions("user", new.users.unique()))
    old = _with_values(model, old.where(torch.isin(old.pairs(), new.pairs())))
    pairs, order = new.pairs().sort()
    places = order[torch.searchsorted(pairs, old.pairs())]
    return new._replace(values=new.values.index_add(0, places, old.values.to(new.values)))


def _with_values(model: Model, earlier: Entries) -> Entries:
    if not earlier.values.isnan().any():
        return earlier
    cause = "this model comes from a release that did not keep the values of its ratings"
    if model._goal == "rating":
        raise DataError(f"{cause}, so none can be appended; give all ratings of each row")
    warnings.warn(
        f"{cause}, so each earlier one counts as {model._typical_value:g}; "
        "to avoid that, give all ratings of each row without append, or train again",
        DataWarning,
        stacklevel=7,
    )
    return earlier._replace(values=earlier.values.nan_to_num(model._typical_value))


def _warn_of_loss(model: Model, side: Side, lost: Entries) -> None:
    rows = lost.rows(side).unique()
    warnings.warn(
        f"fold_in learns a row from the new ratings alone, so {len(rows):,} known {side}(s), "
        f"first {model._ids(side)[int(rows[0])]!r}, lost {len(lost.values):,} earlier rating(s); "
        f"pass append=True (--append) to keep those, or give all ratings of each {side}",
        DataWarning,
        stacklevel=7,
    )


def _joined(first: Entries, second: Entries) -> Entries:
    parts = [torch.cat(pair) for pair in zip(first[:3], second[:3], strict=True)]
    if first.weights is None and second.weights is None:
        return Entries(*parts)
    weights = [
        torch.ones_like(each.values) if each.weights is None else each.weights
        for each in (first, second)
    ]
    return Entries(*parts, torch.cat(weights))  # type: ignore[call-arg]


def _grouped(side: Side, entries: Entries) -> tuple[Tensor, SparseRows]:
    """The distinct rows of a side, and their ratings."""
    entries = entries.where(entries.rows(side).argsort(stable=True))
    numbers, counts = entries.rows(side).unique_consecutive(return_counts=True)
    partners = entries.rows(other(side)).int()
    return numbers, SparseRows(row_offsets(counts), partners, entries.values, entries.weights)


def _ratings_to_use(model: Model, ratings: Ratings, side: str) -> dict[Side, Tensor]:
    """A mask over the ratings for each side to solve, in order."""
    check_choice("side", side, ("auto", "users", "items"))
    users, items = model._align(ratings)
    known_user, known_item = users >= 0, items >= 0
    # New items go first, so that a new user's ratings of them count as well.
    uses: dict[Side, Tensor] = {}
    if side == "items":
        uses["item"] = known_user
    elif side == "users":
        uses["user"] = known_item
    else:
        new_user = ~known_user | model._guessed("user", users)
        new_item = ~known_item | model._guessed("item", items)
        uses["item"] = known_user & new_item
        placed = known_item | torch.isin(ratings.item_rows, ratings.item_rows[uses["item"]])
        solved = torch.isin(ratings.user_rows, ratings.user_rows[~new_item | new_user])
        uses["user"] = placed & solved
    uses = {solved_side: used for solved_side, used in uses.items() if used.any()}
    if not uses:
        partner = {"auto": "user or item", "users": "item", "items": "user"}[side]
        raise DataError(
            f"none of the {len(ratings):,} ratings has a known {partner}, so nothing can be folded "
            "in; check the ids and `side`, or train again with these ratings"
        )
    return uses
