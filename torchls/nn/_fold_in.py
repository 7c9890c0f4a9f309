"""A user's factor from their ratings, as a layer."""

import torch
from torch import Tensor

from torchls._core.autodiff import on_plain_tensor
from torchls._core.checks import check_number
from torchls._core.tensor_checks import check_finite, check_matrix, check_shape, refuse
from torchls.errors import InputError, ShapeError
from torchls.nn._ridge import RidgeModule, method_for
from torchls.solvers import lstsq
from torchls.solvers.internal import like, operator, promote


class FoldIn(RidgeModule):
    """Each user's factor, from their ratings and the item factors.

    Over a user's n ratings r_i it minimises `sum((r_i - q_i @ u) ** 2) + penalty * |u| ** 2`, where
    the penalty is `ridge + ridge_per_rating * n`. Gradients reach the item factors q_i, the ratings
    and the ridge. A user with no ratings gets zeros. Only the rated items' factors are gathered.

    Args:
        ridge, ridge_per_rating: at least 0.
        learn_ridge: train `ridge`, from that value, as the parameter `log_ridge`.
        check: refuse bad values. Without it the lists are not measured, so pass `items` to keep
            memory small.
        device, dtype: of `log_ridge`.

    Shape:
        item_factors (num_items, rank) and ratings (*, num_items) give (*, rank).

    Example:
        >>> ratings = torch.tensor([[5.0, torch.nan, 1.0], [torch.nan, 2.0, torch.nan]])
        >>> FoldIn(ridge=0.1)(torch.randn(3, 8), ratings).shape
        torch.Size([2, 8])
    """

    def __init__(
        self,
        ridge: float = 1.0,
        learn_ridge: bool = False,
        *,
        ridge_per_rating: float = 0.0,
        check: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(ridge, learn_ridge, device, dtype)
        check_number("ridge_per_rating", ridge_per_rating)
        self._ridge_per_rating, self._check = ridge_per_rating, check

    def forward(
        self,
        item_factors: Tensor,
        ratings: Tensor,
        mask: Tensor | None = None,
        *,
        items: Tensor | None = None,
    ) -> Tensor:
        """The users' factors.

        Args:
            item_factors: (num_items, rank).
            ratings: (*, num_items), or (*, length) with `items`.
            mask: like `ratings`; True or 1 where there is a rating. Default: where it is not NaN.
            items: like `ratings`; each rating's row of `item_factors`, or -1 for padding.
        """
        settings = *self._ridge_arguments(), self._ridge_per_rating, self._check
        return _fold_in(item_factors, ratings, mask, items, *settings)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, ridge_per_rating={self._ridge_per_rating}"


def _empty_factors(item_factors: Tensor, ratings: Tensor, *_: object) -> Tensor:
    item_factors, ratings = _read(item_factors, ratings)
    return ratings.new_empty(*ratings.shape[:-1], item_factors.shape[-1])


@operator("fold_in", _empty_factors)
def _fold_in(
    item_factors: Tensor,
    ratings: Tensor,
    mask: Tensor | None,
    items: Tensor | None,
    learned_ridge: Tensor | None,
    ridge: float,
    ridge_per_rating: float,
    check: bool,
) -> Tensor:
    item_factors, ratings = _read(item_factors, ratings)
    items = _item_rows(items, ratings, len(item_factors), check)
    rated = _rated(mask, ratings, check) & (items >= 0)
    counts = rated.sum(-1)
    if check and counts.numel() and not counts.is_meta:
        longest = on_plain_tensor(lambda plain: int(plain.max()), counts)
        places = rated.byte().argsort(dim=-1, descending=True, stable=True)[..., :longest]
        ratings, items, rated = (part.gather(-1, places) for part in (ratings, items, rated))

    factors = torch.nn.functional.embedding(items.clamp_min(0), item_factors)
    factors, ratings = factors.where(rated.unsqueeze(-1), 0), ratings.where(rated, 0)
    if check:
        check_finite("item_factors", factors)
        check_finite("ratings", ratings, dims=1)
    penalty = ridge if learned_ridge is None else learned_ridge
    if ridge_per_rating:  # any positive penalty gives zeros to a user with no ratings
        penalty = penalty + ridge_per_rating * counts.clamp_min(1).to(ratings.dtype)
    method = method_for(ridge + ridge_per_rating > 0, check)
    return lstsq(factors, ratings, method, penalty, check=check).solution


def _read(item_factors: Tensor, ratings: Tensor) -> tuple[Tensor, Tensor]:
    [item_factors] = promote(item_factors=item_factors)
    check_matrix("item_factors", item_factors)
    if item_factors.ndim != 2 or item_factors.shape[0] == 0:
        shape = tuple(item_factors.shape)
        raise ShapeError(f"item_factors must have shape (num_items, rank), not {shape}")
    return item_factors, like("ratings", ratings, item_factors)


def _item_rows(items: Tensor | None, ratings: Tensor, num_items: int, check: bool) -> Tensor:
    if items is None:
        check_shape("ratings", ratings, num_items)
        return torch.arange(num_items, device=ratings.device).expand_as(ratings)
    _check_matches("items", items, ratings)
    if items.dtype not in (torch.int32, torch.int64):
        raise InputError(f"items must be int32 or int64 row numbers, not {items.dtype}")
    if check:
        outside = ((items < -1) | (items >= num_items)).any(-1)
        remedy = f"use rows from 0 to {num_items - 1}, and -1 for padding"
        refuse(outside, InputError, "an item is out of range", remedy)
    return items


def _rated(mask: Tensor | None, ratings: Tensor, check: bool) -> Tensor:
    if mask is None:
        return ~ratings.isnan()
    _check_matches("mask", mask, ratings)
    if check and mask.dtype != torch.bool:
        fractional = ((mask != 0) & (mask != 1)).any(-1)
        refuse(fractional, InputError, "mask is not all 0 and 1", "lstsq takes weights")
    return mask != 0


def _check_matches(name: str, tensor: Tensor, ratings: Tensor) -> None:
    if not isinstance(tensor, Tensor) or tensor.device != ratings.device:
        raise InputError(f"{name} must be a tensor on {ratings.device}, as ratings is")
    if tensor.shape != ratings.shape or tensor.ndim == 0:
        raise ShapeError(
            f"{name} and ratings must have one shape (*, length), not {tuple(tensor.shape)} and "
            f"{tuple(ratings.shape)}"
        )
