"""Cuts sparse rows into segments of bounded length, and takes them in chunks of bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import block_spans, row_offsets

# Short enough to keep all of a GPU busy, and long beside the sums that a segment writes.
LONGEST = 2048


class Chunk(NamedTuple):
    """The rows `start` up to `stop`. Its tensors number rows and segments as the whole matrix."""

    start: int
    stop: int
    first_segment: int
    firsts: Tensor  # [rows + 1]: each row's first segment; an empty row has none
    bounds: Tensor  # [segments + 1]: each segment's first entry
    owners: Tensor  # [segments]: each segment's row


class Segments:
    def __init__(self, offsets: Tensor, device: torch.device) -> None:
        counts = (offsets.diff() + (LONGEST - 1)) // LONGEST
        self._firsts = row_offsets(counts)
        firsts, starts = self._firsts.numpy(), offsets.numpy()
        owners = np.repeat(np.arange(len(counts)), counts.numpy())
        bounds = starts[owners] + (np.arange(len(owners)) - firsts[owners]) * LONGEST
        parts = firsts, np.append(bounds, starts[-1]), owners
        self._tables = [torch.from_numpy(part).to(device, non_blocking=True) for part in parts]

    def chunks(self, room: int, segment_bytes: int, row_bytes: int) -> Iterator[Chunk]:
        """Runs of rows that take no more than `room` bytes, or single rows."""
        count = len(self._firsts) - 1
        costs = self._firsts * segment_bytes + torch.arange(count + 1, device="cpu") * row_bytes
        firsts, bounds, owners = self._tables
        for start, stop in block_spans(costs, 0, count, room):
            first, last = int(self._firsts[start]), int(self._firsts[stop])
            yield Chunk(
                start,
                stop,
                first,
                firsts.narrow(0, start, stop - start + 1),
                bounds.narrow(0, first, last - first + 1),
                owners.narrow(0, first, last - first),
            )
