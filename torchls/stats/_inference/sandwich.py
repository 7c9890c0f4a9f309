"""Covariances that hold when the noise is unequal, clustered or correlated over time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_choice, check_integer
from torchls.errors import InputError, ShapeError
from torchls.stats._reading.arrays import ArrayLike, refuse_gaps

# Clusters' scores that cancel to this share of the largest do so exactly, but for rounding.
_CANCELLED = 1e-8


class Sandwich(NamedTuple):
    """`clusters` (n,) numbers each row's cluster from 0."""

    cov_type: str
    clusters: Tensor | None = None
    maxlags: int | None = None

    @property
    def cluster_count(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def root(self, R: Tensor, scores: Tensor) -> Tensor:
        """G with GG' the covariance, from the information R'R and the rows' scores times R^-1."""
        if self.clusters is not None:
            scores = _by_cluster(scores, self.clusters)
        elif self.maxlags is not None:
            scores = _by_window(scores, self.maxlags + 1)
        return torch.linalg.solve_triangular(R, torch.linalg.qr(scores).R.mT, upper=True)


def _by_cluster(scores: Tensor, clusters: Tensor) -> Tensor:
    (rows, width), count = scores.shape, int(clusters.max()) + 1
    sums = scores.new_zeros(count, width).index_add(0, clusters, scores)
    sums = sums * (count / (count - 1) * (rows - 1) / (rows - width)) ** 0.5
    # Few clusters, or a column for each, leave directions with no variance, which tests must see.
    directions, sizes, _ = torch.linalg.svd(sums.detach(), full_matrices=False)
    is_kept = sizes > _CANCELLED * scores.detach().norm()
    return sums if is_kept.all() else directions[:, is_kept].mT @ sums


def _by_window(scores: Tensor, length: int) -> Tensor:
    """Rows j apart share `length` - j windows, which gives their product Bartlett's weight."""
    totals = torch.nn.functional.pad(scores, (0, 0, length, length - 1)).cumsum(0)
    return (totals[length:] - totals[:-length]) / length**0.5


def read_sandwich(
    cov_type: str, choices: Sequence[str], groups: ArrayLike, maxlags: int | None, X: Tensor
) -> Sandwich | None:
    check_choice("cov_type", cov_type, ["nonrobust", *choices, "cluster", "HAC"])
    if (groups is not None) != (cov_type == "cluster"):
        raise InputError(
            "cov_type='cluster' and groups, each row's cluster, go together; pass both"
        )
    if maxlags is not None and cov_type != "HAC":
        raise InputError("maxlags belongs to cov_type='HAC'; pass that, or leave it out")
    if cov_type == "HAC":
        maxlags = int(4 * (len(X) / 100) ** (2 / 9)) if maxlags is None else maxlags
        check_integer("maxlags", maxlags, 0, len(X) - 1)
    clusters = None if groups is None else _number_clusters(groups, len(X)).to(X.device)
    return None if cov_type == "nonrobust" else Sandwich(cov_type, clusters, maxlags)


def _number_clusters(groups: ArrayLike, size: int) -> Tensor:
    labels = groups.numpy(force=True) if isinstance(groups, Tensor) else np.asarray(groups)
    if labels.shape not in ((size,), (size, 1)):
        raise ShapeError(f"groups must have one label a row, shape ({size},), not {labels.shape}")
    refuse_gaps("groups", groups)
    numbers: dict[object, int] = {}
    clusters = [numbers.setdefault(label, len(numbers)) for label in labels.ravel().tolist()]
    if len(numbers) < 2:
        raise InputError("groups holds one cluster, but at least two are needed; check it")
    return torch.tensor(clusters)
