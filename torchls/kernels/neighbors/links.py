"""The links on any backend, a block of sources at a time."""

import importlib
from typing import Protocol

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows, block_spans, row_offsets
from torchls.kernels.neighbors.problem import Paths

_BLOCK_NUMBERS = 2**23


class Linker(Protocol):
    """`on_<backend>.py` has one. `out` has a row for each source from `start` on."""

    paths_per_call: int

    def __init__(self, paths: Paths) -> None: ...

    def add_rows(self, start: int, out: Tensor) -> None:
        """Add the links to all items."""

    def strongest(
        self, start: int, scales: Tensor, barred: Tensor | None, items: Tensor, out: Tensor
    ) -> None:
        """Write the strongest links, in the order of their items; 0 is no link."""


def add_links(backend: str, paths: Paths, out: Tensor) -> None:
    """Add all links to a dense matrix [sources, items] on the CPU."""
    linker = _linker(backend, paths)
    for start, stop in _spans(linker, paths, 0 if backend == "native" else paths.num_items):
        linker.add_rows(start, out[start:stop])


def strongest_links(
    backend: str, paths: Paths, item_scales: Tensor, k: int, barred: Tensor | None = None
) -> SparseRows:
    """Each source's k largest positive links, each times its item's scale, in the items' order.

    A tie goes to the lower item. `barred` [sources] names an item that a source may not link to.
    """
    linker, k, blocks = _linker(backend, paths), min(k, paths.num_items), []
    for start, stop in _spans(linker, paths, k):
        strengths = item_scales.new_empty(stop - start, k)
        items = torch.empty_like(strengths, dtype=torch.int32)
        own = None if barred is None else barred[start:stop].int()
        linker.strongest(start, item_scales, own, items, strengths)
        found = strengths.numpy() > 0  # NumPy's masks need no array of indices
        parts = found.sum(1), items.numpy()[found], strengths.numpy()[found]
        blocks.append([torch.from_numpy(part) for part in parts])
    counts, items, strengths = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return SparseRows(row_offsets(counts), items, strengths)


def _linker(backend: str, paths: Paths) -> Linker:
    return importlib.import_module(f"torchls.kernels.neighbors.on_{backend}").Linker(paths)


def _spans(linker: Linker, paths: Paths, width: int) -> list[tuple[int, int]]:
    """Runs of sources whose work, and whose results of this width, are bounded."""
    costs = paths.counts() + width * linker.paths_per_call // _BLOCK_NUMBERS
    return block_spans(row_offsets(costs), 0, len(costs), linker.paths_per_call)
