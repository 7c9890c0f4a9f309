"""Ratings as the matrix X of clicks: a positive value counts with its weight, any other as 0."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.base.seen import Seen
from torchls.kernels import choose
from torchls.kernels.neighbors import as_scipy


def liked(rows: SparseRows) -> SparseRows:
    """With the entries of X as their weights, which are None where all are 1."""
    if len(rows.values) == 0 or rows.values.numpy().min() > 0:
        return rows
    positive = rows.values > 0
    return rows._replace(weights=positive * (1.0 if rows.weights is None else rows.weights))


def as_sources(baskets: SparseRows, factor: float = 1.0) -> SparseRows:
    """With the entries of X, times a factor, as their values."""
    clicks = np.where(baskets.values.numpy() > 0, factor, 0.0)
    if baskets.weights is not None:
        clicks *= baskets.weights.numpy()
    return SparseRows(baskets.offsets, baskets.columns, torch.from_numpy(clicks))


def inverse_power(sizes: Tensor, exponent: float) -> Tensor:
    """In float64; 1 for a size of 0. In torch, the rounding would follow the threads."""
    return torch.from_numpy(np.where(sizes.numpy() > 0, sizes.double().numpy(), 1) ** -exponent)


def link_backend(backend: str = "auto", device: torch.device | None = None) -> str:
    """Links are found on the CPU, so for a GPU too by the native kernel."""
    is_asked_for = backend == "torch" and device is not None and device.type == "cpu"
    return "torch" if is_asked_for else choose("auto", "cpu")[0]


def around_items(seen: Seen, numbers: Tensor, rows: SparseRows) -> tuple[Any, Any]:
    """SciPy's [these items, their users] and [those users, all items], once the items with these
    numbers have `rows` in place of their earlier ratings."""
    import scipy.sparse

    users, places = rows.columns.unique(return_inverse=True)
    num_items, count = len(seen.item_counts), len(numbers)
    own = as_scipy(liked(rows)._replace(columns=places.int()), len(users), torch.float64)
    earlier = as_scipy(liked(seen.histories(users.long())), num_items, torch.float64)
    earlier.data = earlier.data * ~np.isin(earlier.indices, numbers.numpy())
    cells = np.arange(count), numbers.numpy()
    placing = scipy.sparse.csr_matrix((np.ones(count), cells), (count, num_items))
    return own, (earlier + own.T @ placing).tocsr()
