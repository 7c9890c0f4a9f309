"""Vectors whose inner products rank the items as `recommend` does.

An item's vector ends in its general appeal. A user's ends in 1 where that appeal counts: for
everyone if it is the item's bias, and otherwise for unknown users, whose factors are zero.
"""

import numpy as np
import torch
from torch import Tensor

from torchls.completion.models.base.hooks import Model
from torchls.completion.models.uses.lists import Scorer
from torchls.errors import InputError


def of_items(model: Model) -> tuple[Tensor, Tensor]:
    """The known items' rows, and their vectors."""
    keys, appeal = _keys(model), model._general_scores().like
    rows = torch.from_numpy(np.flatnonzero(model._known("item")))
    return rows, torch.column_stack([keys, appeal.to(keys)]).to("cpu", torch.float32)[rows]


def of_askers(model: Model, known: np.ndarray, scores_of: Scorer, factors_only: bool) -> Tensor:
    vectors = torch.zeros(len(known), _keys(model).shape[1] + 1, dtype=torch.float32, device="cpu")
    vectors[:, -1] = 1
    if known.any():
        scores = scores_of(np.flatnonzero(known))
        if scores.links is not None and not factors_only:
            raise InputError(
                "this model adds a neighbour score that no vector holds; pass factors_only=True to "
                "find candidates, and rank them with recommend(allowed=candidates)"
            )
        assert scores.queries is not None
        last = float(scores.key_biases is not None)
        own = torch.nn.functional.pad(scores.queries, (0, 1), value=last)
        vectors[torch.from_numpy(known)] = own.to(vectors)
    return vectors


def _keys(model: Model) -> Tensor:
    keys = model._user_scores(torch.zeros(0, dtype=torch.int64, device="cpu")).keys
    if keys is None:
        raise InputError(
            "an item-to-item model has no vectors; serve it with recommend, or train ImplicitALS"
        )
    return keys
