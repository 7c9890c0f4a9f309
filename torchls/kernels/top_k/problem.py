"""The one operation behind recommendations and similar items."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.errors import NonFiniteError


class DenseTerm(NamedTuple):
    """`queries @ keys.T`. Each term has its own rank."""

    queries: Tensor  # [queries, rank]
    keys: Tensor  # [keys, rank]


class SparseTerm(NamedTuple):
    """`sources @ links`, such as users' histories times item-to-item weights."""

    sources: SparseRows  # [queries, any]
    links: SparseRows | Tensor  # [any, keys]


class Scores(NamedTuple):
    """A matrix [queries, keys], by the terms of its formula. Any term may be missing.

        shift + scale * (sum(dense) + sum(sparse) + key_biases + query_biases)

    The floating-point tensors share a dtype and a device, but each `SparseRows` may have its own.
    Large tables are read in place, so they should be contiguous.
    """

    shape: tuple[int, int]
    dense: tuple[DenseTerm, ...] = ()
    sparse: tuple[SparseTerm, ...] = ()
    key_biases: Tensor | None = None  # [keys]
    query_biases: Tensor | None = None  # [queries]
    shift: float = 0.0
    scale: float = 1.0  # above 0

    @property
    def like(self) -> Tensor:
        """A tensor with the scores' dtype and device."""
        if self.dense:
            return self.dense[0].keys
        if self.key_biases is not None:
            return self.key_biases
        links = [term.links for term in self.sparse]
        chosen = next((each for each in links if isinstance(each, Tensor)), links[0])
        return chosen if isinstance(chosen, Tensor) else chosen.values

    def plus(self, other: "Scores") -> "Scores":
        """With the terms of `other` added inside the brackets of the formula."""
        if other.shape != self.shape:
            raise ValueError(f"cannot add scores of shape {other.shape} to {self.shape}")
        if (other.shift, other.scale) != (0, 1):
            raise ValueError("the scores to add must have shift 0 and scale 1")
        return self._replace(
            dense=reduce(_with_term, other.dense, self.dense),
            sparse=(*self.sparse, *other.sparse),
            key_biases=_sum(self.key_biases, other.key_biases),
            query_biases=_sum(self.query_biases, other.query_biases),
        )


class Lists(NamedTuple):
    """Some keys for each query: query n has row `rows[n]` of a sparse pattern, or none for -1."""

    offsets: np.ndarray  # int64 [pattern's rows + 1]
    columns: np.ndarray  # int32 [entries]
    rows: np.ndarray  # int64 [queries]

    def of(self, queries: np.ndarray | slice) -> "Lists":
        return Lists(self.offsets, self.columns, self.rows[queries])


class Limits(NamedTuple):
    """Which keys may be returned.

    `trained` has the keys that are known to be trained. Any other needs a nonzero in some dense
    term's keys or in `key_biases`. The search checks that, as those tables can change at any time.
    """

    hidden: tuple[Lists, ...] = ()
    allowed: Lists | None = None  # a query without a list may have any key
    offered: np.ndarray | None = None  # bool [keys]
    trained: np.ndarray | None = None  # bool [keys]

    def of(self, queries: np.ndarray | slice) -> "Limits":
        hidden = tuple(lists.of(queries) for lists in self.hidden)
        return self._replace(hidden=hidden, allowed=self.allowed and self.allowed.of(queries))


def not_finite() -> NonFiniteError:
    return NonFiniteError(
        "the model holds NaN or infinity, so items cannot be ranked; "
        "train again with a lower learning rate"
    )


def _with_term(terms: tuple[DenseTerm, ...], new: DenseTerm) -> tuple[DenseTerm, ...]:
    """Terms with the very same keys become one, so that the search reads those once."""
    for place, (queries, keys) in enumerate(terms):
        if keys is new.keys:
            return *terms[:place], DenseTerm(queries + new.queries, keys), *terms[place + 1 :]
    return *terms, new


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second
