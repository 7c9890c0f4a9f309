"""The best items for users, and the nearest items to items."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchls.completion._limits import all_finite, check_count
from torchls.completion._predict import take_known
from torchls.completion._top_k import top_products
from torchls.errors import NonFiniteError

if TYPE_CHECKING:
    from torchls.completion._model import MatrixFactorization


@dataclass(frozen=True, eq=False)
class TopItems:
    """A ranked list for each user or item that was asked about, in the order asked.

    Attributes:
        items: `items[n]` is a list of at most k raw item ids, best first.
        scores: `scores[n]` is a CPU tensor of their scores, of the same length.
    """

    items: list[list[Any]]
    scores: list[Tensor]

    def __len__(self) -> int:
        return len(self.items)


def recommend(
    model: "MatrixFactorization", users: Any, k: int, allowed: Any, excluded: Any, seen: bool
) -> TopItems:
    candidates = model._known_items()
    if allowed is not None:
        candidates &= _item_mask(model, allowed)
    if excluded is not None:
        candidates &= ~_item_mask(model, excluded)
    return _as_lists(model, *best_rows(model, model._user_rows(users), k, candidates, seen))


@torch.no_grad()
def best_rows(
    model: "MatrixFactorization", user_rows: Tensor, k: int, candidates: Tensor, seen: bool = False
) -> tuple[Tensor, Tensor]:
    """Scores and item rows, each [users, at most k]. A score of -inf marks an empty place."""
    check_count("k", k)
    queries, keys = take_known(model.user_factors, user_rows), model.item_factors.detach()
    # One more dimension adds the items' general appeal: to everyone's scores where it is the
    # item bias, and otherwise only to those of unknown users, whose factors are zero.
    follows_appeal = (user_rows < 0) | (model.item_biases is not None)
    if follows_appeal.any():
        queries = torch.column_stack([queries, follows_appeal.to(queries)])
        keys = torch.column_stack([keys, _general_appeal(model)])
    _check_finite(queries, keys)
    raters = torch.full_like(user_rows, -1) if seen else user_rows
    scores, rows = top_products(
        queries, keys, candidates.nonzero()[:, 0], k, lambda block: model._seen.pairs(raters[block])
    )
    if model.user_biases is not None:
        user_biases = take_known(model.user_biases, user_rows)
        _check_finite(user_biases)
        scores += user_biases.unsqueeze(1)
    return scores.mul_(model.scale).add_(model.mean), rows


@torch.no_grad()
def similar_items(model: "MatrixFactorization", items: Any, k: int) -> TopItems:
    check_count("k", k)
    item_rows = model._item_rows(items)
    _check_finite(model.item_factors)
    tiny = torch.finfo(model.item_factors.dtype).tiny
    directions = torch.nn.functional.normalize(model.item_factors, dim=1, eps=tiny)

    def itself(block: slice) -> tuple[Tensor, Tensor]:
        rows = item_rows[block].clamp(min=0)
        return torch.arange(len(rows), device="cpu"), rows

    candidates = model._known_items().nonzero()[:, 0]
    scores, rows = top_products(
        take_known(directions, item_rows), directions, candidates, k, itself
    )
    scores = scores.cpu().masked_fill_((item_rows < 0).unsqueeze(1), -torch.inf)
    return _as_lists(model, scores, rows)


def _general_appeal(model: "MatrixFactorization") -> Tensor:
    """What is expected of each item when nothing is known of the user."""
    if model.item_biases is not None:
        return model.item_biases
    users = (model._seen.user_counts > 0).sum().item() or model.num_users
    if model._objective.implicit:
        return (model._seen.item_counts / users).to(model.item_factors)
    return model.item_factors @ (model.user_factors.sum(dim=0) / users)


def _check_finite(*tensors: Tensor) -> None:
    if not all(map(all_finite, tensors)):
        raise NonFiniteError(
            "the model holds NaN or infinity, so items cannot be ranked; "
            "train again with a lower learning rate"
        )


def _item_mask(model: "MatrixFactorization", items: Any) -> Tensor:
    rows = model._item_rows(items)
    mask = torch.zeros(model.num_items, dtype=torch.bool, device="cpu")
    return mask.index_fill_(0, rows[rows >= 0], True)


def _as_lists(model: "MatrixFactorization", scores: Tensor, rows: Tensor) -> TopItems:
    scores, rows = scores.cpu(), rows.cpu()
    filled = scores > -torch.inf
    lengths = filled.sum(dim=1)
    ids = model.item_ids._take(rows[filled])
    ends = lengths.cumsum(0).tolist()
    items = [ids[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    return TopItems(items, list(scores[filled].split_with_sizes(lengths.tolist())))
