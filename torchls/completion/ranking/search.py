"""Runs a top-k search a block of queries at a time, and makes lists of ids of its result."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls.completion.ranking.results import TopItems
from torchls.data import Ids
from torchls.data.internal import raw_ids
from torchls.kernels.top_k import Limits, Lists, Scores, top_k

Best = tuple[Tensor, Tensor]  # scores and rows, [queries, k]; -inf marks an empty place
Search = Callable[[np.ndarray], Best]  # for the queries in these places

# Queries in a block: a bound on memory, and on how long Ctrl-C has to wait.
SMALLEST_BLOCK, _LARGEST_BLOCK, _BLOCK_SCORES = 256, 8192, 2**28


def search_in_blocks(searches: Sequence[tuple[np.ndarray, Search]], num_keys: int, k: int) -> Best:
    """Each search answers the queries in its mask. Those in none get an empty list."""
    step = min(max(_BLOCK_SCORES // num_keys, SMALLEST_BLOCK), _LARGEST_BLOCK)
    count, parts = len(searches[0][0]), []
    for chosen, search in searches:
        places = np.flatnonzero(chosen)
        for block in (places[start : start + step] for start in range(0, len(places), step)):
            if len(block) == count:
                return search(block)
            parts.append((torch.from_numpy(block), *search(block)))
    dtype = parts[0][1].dtype if parts else None
    scores = torch.full((count, k), -math.inf, dtype=dtype, device="cpu")
    rows = torch.zeros((count, k), dtype=torch.int64, device="cpu")
    for index, own_scores, own_rows in parts:
        scores[index], rows[index] = own_scores.to(dtype), own_rows
    return scores, rows


def scores_at(scores: Scores, keys: np.ndarray) -> Tensor:
    """Each query's scores of its own distinct keys [queries, any], on the CPU; 0 for a -1."""
    is_key, found = keys >= 0, torch.zeros(keys.shape, dtype=scores.like.dtype, device="cpu")
    if is_key.any():
        offsets = np.concatenate([[0], is_key.sum(1).cumsum()])
        allowed = Lists(offsets, keys[is_key].astype(np.int32), np.arange(len(keys)))
        values, rows = top_k(scores, Limits(allowed=allowed), int(is_key.sum(1).max()))
        rows, order = rows.masked_fill_(values == -math.inf, scores.shape[1]).sort()
        places = torch.searchsorted(rows, torch.from_numpy(keys))
        found = values.gather(1, order.gather(1, places)).where(torch.from_numpy(is_key), found)
    return found


def top_items(ids: Ids, scores: Tensor, rows: Tensor, users: list[Any] | None = None) -> TopItems:
    if not scores.numel() or scores.min().item() > -math.inf:
        return TopItems(raw_ids(ids)[rows.numpy()].tolist(), list(scores.unbind()), users)
    filled = scores > -math.inf
    lengths = filled.sum(dim=1)
    listed, ends = ids[rows[filled]], lengths.cumsum(0).tolist()
    items = [listed[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    return TopItems(items, list(scores[filled].split_with_sizes(lengths.tolist())), users)
