"""What can be said of any model from its seen items and its scores alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchls._core.sides import Side, other
from torchls._core.sparse_rows import SparseRows, row_offsets
from torchls.completion.models.base.cache import Cache
from torchls.completion.models.base.seen import Seen
from torchls.kernels.top_k import Scores, all_scores, take_rows

_BLOCK_SCORES = 2**24


def popularity(seen: Seen) -> Tensor:
    """Each item's number of ratings, over the number of users."""
    return seen.item_counts.double() / max(int(seen.rated("user").sum()), 1)


def pair_scores(
    scores_of: Callable[[Tensor], Scores], user_rows: Tensor, item_rows: Tensor, like: Tensor
) -> Tensor:
    """Picked from whole rows of scores, of which `like` is one.

    A user row of -1 gets 0, and an item row of -1 what a key of zeros would.
    """
    found = like.new_zeros(len(user_rows))
    pairs = (user_rows >= 0).nonzero()[:, 0]
    pairs = pairs[user_rows[pairs].argsort()]
    users, places, counts = user_rows[pairs].unique_consecutive(True, True)
    bounds, step = row_offsets(counts), max(1, _BLOCK_SCORES // len(like))
    for start in range(0, len(users), step):
        own = slice(int(bounds[start]), int(bounds[min(start + step, len(users))]))
        scores = scores_of(users[start : start + step])
        blank = Scores((scores.shape[0], 1), key_biases=scores.like.new_zeros(1))
        blank = blank._replace(
            query_biases=scores.query_biases, shift=scores.shift, scale=scores.scale
        )
        matrix = torch.cat([all_scores(scores), all_scores(blank)], dim=1)
        found[pairs[own]] = matrix[places[own] - start, item_rows[pairs[own]]].to(found)
    return found


def overlaps(seen: Seen, cache: Cache, side: Side, rows: Tensor) -> Scores:
    """The cosines of these rows' sets of partners with those of all the side's rows."""
    own, links = cache.get(
        ("overlaps", side), seen.columns[:0], lambda: _unit_rows(seen, side), seen
    )
    shape = len(rows), len(seen.counts(side))
    return Scores(shape, sources=take_rows(own, rows), links=links)


def _unit_rows(seen: Seen, side: Side) -> tuple[SparseRows, SparseRows]:
    """The side's binary rows, scaled to length 1, and their transpose."""
    import scipy.sparse

    ones = torch.ones(len(seen.columns), dtype=torch.float32, device="cpu")
    arrays = ones.numpy(), seen.columns.numpy().copy(), seen.offsets.numpy().copy()
    matrix = scipy.sparse.csr_array(arrays, (len(seen.user_counts), len(seen.item_counts)))
    matrix.sum_duplicates()
    matrix = matrix.T.tocsr() if other(side) == "user" else matrix
    lengths = matrix.indptr[1:] - matrix.indptr[:-1]
    matrix.data[:] = lengths.repeat(lengths) ** -0.5
    return SparseRows.of(matrix), SparseRows.of(matrix.T.tocsr())
