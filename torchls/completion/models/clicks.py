"""Implicit feedback as a matrix X: a pair's weight if its value is positive, and 0 otherwise."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.history import History
from torchls.kernels import choose
from torchls.kernels.neighbors import as_scipy


def positive(rows: SparseRows) -> SparseRows:
    """With the entries of X as their weights, which are None where all are 1."""
    if len(rows.values) == 0 or rows.values.numpy().min() > 0:
        return rows
    weights = 1.0 if rows.weights is None else rows.weights
    return rows._replace(weights=(rows.values > 0) * weights)


def entries(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Of X, for events or pairs with these columns."""
    return (columns["values"] > 0) * columns.get("weights", 1.0)


def as_sources(baskets: SparseRows, factor: float = 1.0) -> SparseRows:
    """With the entries of X, times a factor, as their values."""
    clicks = np.where(baskets.values.numpy() > 0, factor, 0.0)
    if baskets.weights is not None:
        clicks *= baskets.weights.numpy()
    return SparseRows(baskets.offsets, baskets.columns, torch.from_numpy(clicks))


def inverse_power(sizes: Any, exponent: float) -> Any:
    """size^-exponent, or 1 for a size of 0, of a number or of a CPU tensor in float64."""
    if isinstance(sizes, Tensor):  # in torch, the rounding would depend on the number of threads
        return torch.from_numpy(inverse_power(sizes.double().numpy(), exponent))
    return (sizes + (sizes == 0)) ** -exponent


def link_backend(backend: str = "auto", device: torch.device | None = None) -> str:
    """Links are found on the CPU, so for a GPU too by the native kernel."""
    is_asked_for = backend == "torch" and device is not None and device.type == "cpu"
    return "torch" if is_asked_for else choose("auto", "cpu")[0]


def around_items(history: History, indices: Tensor, rows: SparseRows) -> tuple[Any, Any]:
    """Two parts of X as SciPy matrices: [these items, their users] and [those users, all items].

    The items at these indices have `rows` in place of their earlier ratings.
    """
    import scipy.sparse

    users, places = rows.columns.unique(return_inverse=True)
    num_items, count = len(history.item_counts), len(indices)
    own = as_scipy(positive(rows)._replace(columns=places.int()), len(users), torch.float64)
    earlier = as_scipy(positive(history.rows(users.long().numpy())), num_items, torch.float64)
    earlier.data = earlier.data * ~np.isin(earlier.indices, indices.numpy())
    cells = np.arange(count), indices.numpy()
    placing = scipy.sparse.csr_matrix((np.ones(count), cells), (count, num_items))
    return own, (earlier + own.T @ placing).tocsr()
