"""A model's best items for users and for baskets, and the rows most like given ones."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.sides import Side
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base.hooks import Model
from torchls.kernels.top_k import Limits, Lists, Scores, take_rows, top_k

Scorer = Callable[[np.ndarray], Scores]  # for the askers in these places, in ascending order
Best = tuple[Tensor, Tensor]  # scores and rows, [askers, at most k]; -inf marks an empty place

# Askers scored at a time: a bound on memory, and on how long Ctrl-C has to wait.
_FEWEST, _MOST, _BLOCK_SCORES = 256, 8192, 2**28


def unseen_by_users(model: Model, user_rows: np.ndarray, include_seen: bool) -> Limits:
    hidden = () if include_seen else (model._seen.lists(user_rows),)
    return Limits(hidden, vouched=model._seen.rated("item")[:-1])


def unseen_in_baskets(model: Model, baskets: SparseRows, include_seen: bool) -> Limits:
    offsets = baskets.offsets.numpy()
    own = Lists(offsets, baskets.columns.numpy(), np.arange(len(offsets) - 1))
    return Limits(() if include_seen else (own,), vouched=model._seen.rated("item")[:-1])


def other_rows(model: Model, side: Side, rows: np.ndarray) -> Limits:
    places = np.arange(len(rows) + 1)
    itself = Lists(places, rows.clip(min=0).astype(np.int32), places[:-1])
    return Limits((itself,), vouched=model._seen.rated(side)[:-1])


@full_precision
def for_users(model: Model, user_rows: np.ndarray, limits: Limits, k: int) -> Best:
    return _best_items(model, user_rows >= 0, user_scorer(model, user_rows), limits, k)


@full_precision
def for_baskets(model: Model, baskets: SparseRows, limits: Limits, k: int) -> Best:
    return _best_items(model, filled(baskets), basket_scorer(model, baskets), limits, k)


def user_scorer(model: Model, user_rows: np.ndarray) -> Scorer:
    return lambda places: model._user_scores(torch.from_numpy(user_rows[places]))


def basket_scorer(model: Model, baskets: SparseRows) -> Scorer:
    count = baskets.offsets.shape[0] - 1
    return lambda places: model._basket_scores(
        baskets if len(places) == count else taken(baskets, places)
    )


def filled(baskets: SparseRows) -> np.ndarray:
    offsets = baskets.offsets.numpy()
    return offsets[1:] > offsets[:-1]


def for_anyone(model: Model, scores: Scores, count: int, limits: Limits, k: int) -> Best:
    """From scores that are the same for all `count` askers."""
    known = model._known("item")
    offered = known if limits.offered is None else known & limits.offered
    limits = limits._replace(offered=offered, vouched=None)
    return top_k(scores._replace(shape=(count, len(known))), limits, min(k, len(known)))


def similar(
    model: Model, side: Side, rows: np.ndarray, limits: Limits, k: int, plain: bool
) -> Best:
    def search(places: np.ndarray) -> Best:
        scores, floor = model._similarities(side, torch.from_numpy(rows[places]), plain)
        values, found = top_k(scores, limits.of(places), k)
        return values.masked_fill_(values <= floor, -math.inf), found

    k = min(k, len(model._ids(side)))
    blocks = _blocks(rows >= 0, len(model._ids(side)))
    return _joined([(places, search(places)) for places in blocks], len(rows), k)


def taken(baskets: SparseRows, rows: np.ndarray) -> SparseRows:
    return take_rows(baskets, torch.from_numpy(rows))


def _best_items(
    model: Model,
    known: np.ndarray,
    scores_of: Scorer,
    limits: Limits,
    k: int,
) -> Best:
    k = min(k, model.num_items)
    if 0 < len(known) <= _FEWEST and known.all():
        return top_k(scores_of(np.arange(len(known))), limits, k)
    parts = [
        (places, top_k(scores_of(places), limits.of(places), k))
        for places in _blocks(known, model.num_items)
    ]
    for places in _blocks(~known, model.num_items):
        best = for_anyone(model, model._general_scores(), len(places), limits.of(places), k)
        parts.append((places, best))
    return _joined(parts, len(known), k)


def _blocks(chosen: np.ndarray, num_keys: int) -> list[np.ndarray]:
    places, step = np.flatnonzero(chosen), min(max(_BLOCK_SCORES // num_keys, _FEWEST), _MOST)
    return [places[start : start + step] for start in range(0, len(places), step)]


def _joined(parts: list[tuple[np.ndarray, Best]], count: int, k: int) -> Best:
    """Askers who are in no part get an empty list."""
    dtype = parts[0][1][0].dtype if parts else None
    scores = torch.full((count, k), -math.inf, dtype=dtype, device="cpu")
    rows = torch.zeros((count, k), dtype=torch.int64, device="cpu")
    for places, best in parts:
        index = torch.from_numpy(places)
        scores[index], rows[index] = best[0].to(dtype), best[1]
    return scores, rows
