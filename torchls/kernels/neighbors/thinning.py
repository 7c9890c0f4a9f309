"""Keeps the work linear in the clicks, although a user with n items has n^2 paths."""

import bisect

import numpy as np
import torch

from torchls._core.sparse_rows import SparseRows, row_offsets
from torchls.kernels.neighbors.problem import Paths, as_scipy, of_scipy

# All paths are taken up to a few seconds' worth, or up to about the work of an ALS fit.
_FREE_PATHS, _PATHS_PER_CLICK = 2**33, 1024


def thinned(paths: Paths) -> Paths:
    """For sources that are the transposed users. Too many paths give way to a sample of them.

    The most active users have their items dealt at random into several parts. Paths stay within a
    part, and count as many times as there are parts, so links between items keep their means.
    """
    users = paths.users
    lengths = users.offsets.diff().numpy().astype(np.float64)
    budget = max(_FREE_PATHS, _PATHS_PER_CLICK * len(users.columns))
    if np.square(lengths).sum() <= budget:
        return paths
    limits = range(1, int(lengths.max()))
    longest = bisect.bisect(
        limits, budget, key=lambda limit: (lengths * lengths.clip(0, limit)).sum()
    )
    parts = np.ceil(lengths / longest).clip(min=1).astype(np.int64)

    columns = users.columns.clone()
    weights = None if users.weights is None else users.weights.clone()
    for user in np.flatnonzero(parts > 1):
        span = slice(*users.offsets[user : user + 2].tolist())
        shuffle = np.random.default_rng(user).permutation(span.stop - span.start)
        order = columns[span].argsort()[shuffle]
        for entries in [columns] if weights is None else [columns, weights]:
            entries[span] = entries[span][order]
    number = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
    counts = (lengths.astype(np.int64).repeat(parts) + number) // parts.repeat(parts)
    users = SparseRows(row_offsets(torch.from_numpy(counts)), columns, users.values, weights)

    dtype = torch.int8 if weights is None else weights.dtype
    sources = of_scipy(as_scipy(users, paths.num_items, dtype).tocsc())
    sources = sources._replace(weights=None) if weights is None else sources
    scales = torch.from_numpy((paths.user_scales.numpy() * parts).repeat(parts))
    return Paths(sources, users, scales.to(paths.user_scales), paths.num_items)
