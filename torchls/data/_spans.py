"""Cuts sparse rows into shards for processes, and into blocks that fit a memory budget."""

import itertools
import re

import numpy as np
import torch
from torch import Tensor

from torchls.errors import InputError

_BYTES_PER_UNIT = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BYTES_PER_UNIT |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def byte_count(name: str, size: int | str) -> int:
    """Bytes from a number, or from text such as "512MB" or "2 GiB"."""
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]i?|)b?", str(size).strip().lower())
    if not found or (count := int(float(found[1]) * _BYTES_PER_UNIT[found[2]])) < 1:
        raise InputError(f"{name} must be a number of bytes or a size like '512MB', not {size!r}")
    return count


def row_offsets(counts: Tensor) -> Tensor:
    """Where the entries of rows with these counts start, then the end."""
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


def shard_bounds(offsets: Tensor, shards: int) -> list[int]:
    """Where each of `shards` runs of rows with about equally many entries starts, then the end."""
    cuts = [int(offsets[-1]) * shard // shards for shard in range(1, shards)]
    return [0, *np.searchsorted(offsets.numpy(), cuts).tolist(), len(offsets) - 1]


def block_spans(offsets: Tensor, start: int, stop: int, entries: int) -> list[tuple[int, int]]:
    """Runs of rows with at most `entries` entries each. A longer row is a run by itself."""
    sorted_offsets, bounds = offsets.numpy(), [start]
    while bounds[-1] < stop:
        fitting = sorted_offsets.searchsorted(sorted_offsets[bounds[-1]] + entries, "right") - 1
        bounds.append(min(stop, max(int(fitting), bounds[-1] + 1)))
    return list(itertools.pairwise(bounds))
