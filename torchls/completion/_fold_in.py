"""Adds or refreshes a model's users and items by one half-step each."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchls.completion._limits import check_factors_fit
from torchls.completion._prior import as_table, count_features
from torchls.completion._seen import Seen
from torchls.completion._settings import check_choice
from torchls.completion._sides import SIDES, Side, other, parameters
from torchls.data import Ratings
from torchls.data._arrays import group
from torchls.data._ids import Ids
from torchls.errors import DataError, InputError
from torchls.kernels._backends import choose
from torchls.kernels._problem import SparseRows, Unknowns
from torchls.kernels._rows import solve_rows

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization


@torch.no_grad()
def fold_in(model: "MatrixFactorization", ratings: Ratings, side: str) -> None:
    check_choice("side", side, ("auto", "users", "items"))
    _check_ratings(model, ratings)
    known = dict(zip(SIDES, (rows >= 0 for rows in model._align(ratings)), strict=True))
    # New items go first, so that a new user's ratings of them count as well.
    uses: dict[Side, Tensor] = {}
    if side == "items":
        uses["item"] = known["user"]
    elif side == "users":
        uses["user"] = known["item"]
    else:
        uses["item"] = known["user"] & ~known["item"]
        placed = known["item"] | torch.isin(ratings.item_rows, ratings.item_rows[uses["item"]])
        solved = torch.isin(ratings.user_rows, ratings.user_rows[known["item"] | ~known["user"]])
        uses["user"] = placed & solved
    if not any(used.any() for used in uses.values()):
        partner = {"auto": "user or item", "users": "item", "items": "user"}[side]
        raise DataError(
            f"none of the {len(ratings):,} ratings has a known {partner}, so nothing can be folded "
            "in; check the ids and `side`, or train again with these ratings"
        )

    rows = _grow(model, ratings)
    for solved_side, used in uses.items():
        if used.any():
            own, partners = rows[solved_side][used], rows[other(solved_side)][used]
            _solve(model, solved_side, own, partners, ratings.values[used])
    used = functools.reduce(torch.logical_or, uses.values())
    model._seen = _with_pairs(model._seen, rows["user"], rows["item"], used)


def _check_ratings(model: "MatrixFactorization", ratings: Ratings) -> None:
    if not isinstance(ratings, Ratings):
        raise InputError(f"fold_in takes Ratings, not {type(ratings).__name__}; make them first")
    if len(ratings) == 0:
        raise DataError("there are no ratings to fold in; give at least one")
    if not ratings._has_values and not model._objective.implicit:
        raise DataError("these ratings have no values, which this model needs; give the values")
    if model.user_factors.dtype not in (torch.float32, torch.float64):
        raise InputError("fold_in needs a model in float32 or float64; call model.float() first")
    if not ratings.values.to(model.user_factors.dtype).square().isfinite().all():
        raise DataError("these ratings overflow the model's dtype; give them on the training scale")


def _grow(model: "MatrixFactorization", ratings: Ratings) -> dict[Side, Tensor]:
    """Give new ids rows of zeros, which count as unknown. Returns each rating's rows."""
    ids: dict[Side, Ids] = {
        side: getattr(model, f"{side}_ids")._extended(getattr(ratings, f"{side}_ids"))
        for side in SIDES
    }
    like = model.user_factors
    check_factors_fit(len(ids["user"]), len(ids["item"]), model.rank, like.device, like.dtype)
    rows = {}
    for side in SIDES:
        setattr(model, f"{side}_ids", ids[side])
        rows[side] = ids[side].rows(getattr(ratings, f"{side}_ids"))[
            getattr(ratings, f"{side}_rows")
        ]
        for name in (f"{side}_factors", f"{side}_biases"):
            table = getattr(model, name)
            if table is not None and len(table) < len(ids[side]):
                grown = nn.Parameter(_padded(table, len(ids[side])), table.requires_grad)
                setattr(model, name, grown)
        if model._spread is not None:
            name = f"{side}_variances"
            variances = _padded(getattr(model._spread, name), len(ids[side]))
            model._spread = dataclasses.replace(model._spread, **{name: variances})
    seen = model._seen
    offsets = torch.cat([seen.offsets[:1], _padded(seen.user_counts, model.num_users).cumsum(0)])
    model._seen = Seen(offsets, seen.columns, _padded(seen.item_counts, model.num_items))
    return rows


def _padded(table: Tensor, length: int) -> Tensor:
    return torch.cat([table, table.new_zeros(length - len(table), *table.shape[1:])])


def _solve(
    model: "MatrixFactorization", side: Side, own: Tensor, partners: Tensor, values: Tensor
) -> None:
    """Overwrite the rows in `own` with their exact solutions for these ratings."""
    numbers, places = own.unique(return_inverse=True)
    stored, fixed = parameters(model, side), parameters(model, other(side))
    shape = len(numbers), len(fixed.factors)
    rows = SparseRows(*group(places.int().numpy(), partners.int().numpy(), values.numpy(), shape))
    rows = rows._replace(values=model._objective.targets(rows.values))
    solve = functools.partial(solve_rows, choose("auto", fixed.factors.device)[0], rows)

    if (spread := model._spread) is None:
        solved = Unknowns(
            stored.factors[numbers], None if stored.biases is None else stored.biases[numbers]
        )
        solve(model._objective.problem(model, side), solved)
    else:
        counts, noise_variance = rows.offsets.diff(), float(spread.noise_variance)
        prior, others = spread.prior(side, fixed.factors), as_table(fixed)
        table, _ = prior.solve_posterior(
            solve,
            fixed=others,
            features=count_features(counts, others),
            noise=others.new_zeros(len(numbers), 1 + model.rank),
            noise_variance=noise_variance,
            standardized=(float(model.mean), float(model.scale)),
        )
        solved = Unknowns(table[:, 1:], table[:, 0])
        # The variances come from the diagonal of an average rating's information.
        information = others[partners.unique()].square().mean(0) / noise_variance
        information[0] = 1 / noise_variance
        precisions = 1 / prior.variances + counts.to(others).outer(information)
        variances = getattr(spread, f"{side}_variances")
        variances[numbers] = precisions.reciprocal().to(variances)
    stored.factors[numbers] = solved.factors
    if stored.biases is not None and solved.biases is not None:
        stored.biases[numbers] = solved.biases


def _with_pairs(seen: Seen, users: Tensor, items: Tensor, used: Tensor) -> Seen:
    """Add the pairs that were not seen yet, but none that would make an unsolved row look known."""
    user_known, item_known = seen.user_counts > 0, seen.item_counts > 0
    user_known[users[used]] = item_known[items[used]] = True
    kept = user_known[users] & item_known[items]
    num_items = len(seen.item_counts)
    pairs = (users[kept] * num_items + items[kept]).unique()
    affected = (pairs // num_items).unique()
    places, old_items = seen.pairs(affected)
    pairs = pairs[~torch.isin(pairs, affected[places] * num_items + old_items)]
    return seen.plus(pairs // num_items, pairs % num_items)
