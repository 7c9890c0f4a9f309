"""Predictions for pairs of users and items, in bounded memory."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchls.errors import ShapeError

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization

# Factor entries gathered at a time: what a CPU's cache holds, or enough to keep a GPU busy.
_CPU_BLOCK = 2**18
_DEVICE_BLOCK = 2**25


def learned(rows: Tensor, counts: Tensor, factors: Tensor, biases: Tensor | None) -> Tensor:
    """`rows`, with -1 for those that have no ratings and whose parameters are all zero."""
    unrated = rows[(rows >= 0) & (counts[rows] == 0)].unique()
    if len(unrated) == 0:
        return rows
    nonzero = take_known(factors.detach(), unrated).any(dim=1)
    if biases is not None:
        nonzero |= take_known(biases.detach(), unrated) != 0
    return rows.masked_fill(torch.isin(rows, unrated[~nonzero.cpu()]), -1)


def paired_rows(model: "MatrixFactorization", users: Any, items: Any) -> tuple[Tensor, Tensor]:
    """The rows of raw ids, -1 where unknown. One user pairs with many items, and the reverse."""
    user_rows, item_rows = model._user_rows(users), model._item_rows(items)
    if len(user_rows) != len(item_rows) and 1 not in (len(user_rows), len(item_rows)):
        raise ShapeError(
            f"users and items are taken in pairs, but there are {len(user_rows):,} users and "
            f"{len(item_rows):,} items; give as many of each, or a single user or item"
        )
    user_rows, item_rows = torch.broadcast_tensors(user_rows, item_rows)
    return user_rows, item_rows


@torch.no_grad()
def predict_rows(model: "MatrixFactorization", user_rows: Tensor, item_rows: Tensor) -> Tensor:
    """Predictions on the model's device. A row of -1 has a zero factor and bias."""
    device = model.user_factors.device
    step = (_CPU_BLOCK if device.type == "cpu" else _DEVICE_BLOCK) // model.rank
    predictions = model.user_factors.new_empty(len(user_rows))
    user_rows, item_rows = user_rows.to(device), item_rows.to(device)
    for out, users, items in zip(
        predictions.split(step),
        user_rows.clamp(min=0).split(step),
        item_rows.clamp(min=0).split(step),
        strict=True,
    ):
        products = model.user_factors.index_select(0, users)
        torch.sum(products.mul_(model.item_factors.index_select(0, items)), dim=1, out=out)
    predictions.masked_fill_((user_rows < 0) | (item_rows < 0), 0)
    if model.user_biases is not None and model.item_biases is not None:
        predictions += take_known(model.user_biases, user_rows)
        predictions += take_known(model.item_biases, item_rows)
    predictions.mul_(model.scale).add_(model.mean)
    return predictions if model._objective.implicit else predictions.clamp_(model.low, model.high)


def take_known(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, with zeros where the row is -1."""
    rows = rows.to(table.device)
    unknown = (rows < 0).view(-1, *[1] * (table.dim() - 1))
    return table.index_select(0, rows.clamp(min=0)).masked_fill_(unknown, 0)
