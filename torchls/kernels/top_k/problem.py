"""The one operation behind recommendations and similar items."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows, row_offsets
from torchls.errors import NonFiniteError


class Scores(NamedTuple):
    """A matrix [queries, keys], by the terms of its formula. Any term may be missing.

        shift + scale * (queries @ keys' + key_biases + query_biases + sources @ links)

    The floating-point tensors share a dtype and a device, but `sources`, and sparse `links`, may
    have their own. Large tables are read in place, so they should be contiguous.
    """

    shape: tuple[int, int]
    queries: Tensor | None = None  # [queries, rank]
    keys: Tensor | None = None  # [keys, rank]
    key_biases: Tensor | None = None  # [keys]
    query_biases: Tensor | None = None  # [queries]
    sources: SparseRows | None = None  # [queries, any]
    links: SparseRows | Tensor | None = None  # [any, keys]
    shift: float = 0.0
    scale: float = 1.0  # above 0

    @property
    def like(self) -> Tensor:
        """A tensor with the scores' dtype and device."""
        links = self.links.values if isinstance(self.links, SparseRows) else self.links
        return next(term for term in (self.keys, self.key_biases, links) if term is not None)


class Lists(NamedTuple):
    """Some keys for each query: query n has row `rows[n]` of a sparse pattern, or none for -1."""

    offsets: np.ndarray  # int64 [pattern's rows + 1]
    columns: np.ndarray  # int32 [entries]
    rows: np.ndarray  # int64 [queries]

    def of(self, queries: np.ndarray | slice) -> "Lists":
        return Lists(self.offsets, self.columns, self.rows[queries])


class Limits(NamedTuple):
    """Which keys may be returned.

    A key outside `vouched` needs something other than zeros in `keys` or `key_biases`. That is
    found out during the search, as those tables can change at any time.
    """

    hidden: tuple[Lists, ...] = ()  # at most two
    allowed: Lists | None = None  # a query without a list is free
    offered: np.ndarray | None = None  # bool [keys]
    vouched: np.ndarray | None = None  # bool [keys]

    def of(self, queries: np.ndarray | slice) -> "Limits":
        hidden = tuple(lists.of(queries) for lists in self.hidden)
        return self._replace(hidden=hidden, allowed=self.allowed and self.allowed.of(queries))


def not_finite() -> NonFiniteError:
    return NonFiniteError(
        "the model holds NaN or infinity, so items cannot be ranked; "
        "train again with a lower learning rate"
    )


def entries_of(offsets: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry of these sparse rows: its row's place in `rows`, and its own position.

    A row of -1 is empty.
    """
    starts = offsets[rows]
    counts = (offsets[rows + 1] - starts) * (rows >= 0)
    places = torch.repeat_interleave(counts)
    shifts = starts - (counts.cumsum(0) - counts)
    return places, shifts[places].add_(torch.arange(len(places), device=places.device))


def take_rows(matrix: SparseRows, rows: Tensor) -> SparseRows:
    places, entries = entries_of(matrix.offsets, rows)
    offsets = row_offsets(places.bincount(minlength=len(rows)))
    weights = None if matrix.weights is None else matrix.weights[entries]
    return SparseRows(offsets, matrix.columns[entries], matrix.values[entries], weights)
