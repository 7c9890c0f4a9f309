"""Lays sparse rows out as padded dense blocks, for batched tensor operations.

Tensors here are cut with `narrow` and `index_select`: unlike `[]`, those work on the fake CUDA
tensors that test this code where there is no GPU.
"""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows, row_offsets
from torchls.kernels.rows.problem import RowProblem, Unknowns

_CPU_BLOCK_BYTES = 8 << 20  # small enough for the cache
_DEVICE_BLOCK_BYTES = 1 << 30
_COPIES_PER_BLOCK = 4  # the gathered factors and their temporaries
_MOST_ROWS = 2**16 - 1  # the height of a CUDA grid, past which batched routines have failed
_LEAST_FILLED = 0.75  # a block's shortest row over its longest
# On a GPU, working through so much padding costs about as much as launching another block.
_DEVICE_PADDING_BYTES = 64 << 20


class Piece(NamedTuple):
    """Entries of a block's rows. Each adds `weight * q q'` to a matrix and `pull * q` to a
    right-hand side; padding adds nothing."""

    factors: Tensor  # [rows, length, rank]
    pulls: Tensor  # [rows, length]
    weights: Tensor | None  # [rows, length]; None where all are 1
    error_at_zero: Tensor  # [rows]

    def weigh(self, columns: Tensor) -> Tensor:
        return columns if self.weights is None else columns * self.weights.unsqueeze(2)


class Block(NamedTuple):
    """Rows of similar length."""

    numbers: Tensor  # int64 [rows]
    starts: Tensor
    lengths: Tensor
    longest: int
    piece_length: int  # longer rows are gathered in several pieces

    def pieces(self, rows: SparseRows, problem: RowProblem, unknowns: Unknowns) -> Iterator[Piece]:
        """At least one piece, even for empty rows."""
        row_weights = unknowns.row_weights
        if row_weights is not None:
            row_weights = row_weights.index_select(0, self.numbers).unsqueeze(1)
        for entries, present in self._entries():
            yield _gather(rows, problem, entries, present, row_weights)

    def penalties(self, rows: SparseRows, problem: RowProblem) -> Tensor:
        """Those of the factors."""
        sizes = self.lengths.to(problem.fixed.dtype)
        if rows.weights is not None:
            sizes.zero_()
            for entries, present in self._entries():
                sizes += (rows.weights.index_select(0, entries).view_as(present) * present).sum(1)
        return problem.penalty + problem.penalty_per_entry * sizes

    def _entries(self) -> Iterator[tuple[Tensor, Tensor]]:
        for start in range(0, max(self.longest, 1), self.piece_length):
            stop = min(start + self.piece_length, self.longest)
            places = torch.arange(start, stop, device=self.numbers.device)
            present = places < self.lengths.unsqueeze(1)
            yield ((self.starts.unsqueeze(1) + places) * present).flatten(), present


class RowsByLength:
    """Some rows of a matrix in order of falling length, with the lengths known to the host."""

    def __init__(self, offsets: Tensor, device: torch.device, numbers: Tensor | None = None):
        lengths = offsets.diff()
        numbers = torch.arange(len(lengths), device="cpu") if numbers is None else numbers
        lengths, order = lengths[numbers].sort(descending=True, stable=True)
        numbers = numbers[order]
        self._negated_lengths = (-lengths).numpy()  # ascending, as searchsorted needs
        self._offsets = row_offsets(lengths).numpy()
        self.numbers, self.starts, self.lengths = (
            part.to(device, non_blocking=True) for part in (numbers, offsets[numbers], lengths)
        )

    def blocks(
        self, fixed: Tensor, work_bytes: int | None, most_rows: int = _MOST_ROWS, cut: int = 0
    ) -> Iterator[Block]:
        """No block has rows both of more than `cut` entries and of at most so many."""
        rank = fixed.shape[1]
        factors_per_block = _block_bytes(fixed.device, work_bytes) // (rank * fixed.itemsize)
        padding = 0 if fixed.is_cpu else _DEVICE_PADDING_BYTES // (rank * fixed.itemsize)
        start = 0
        while start < len(self._negated_lengths):
            longest = -int(self._negated_lengths[start])
            similar = self._similar(start, (cut + 1) if longest > cut else min(longest, 1), padding)
            count = min(similar, most_rows, max(1, factors_per_block // max(longest, rank)))
            numbers, starts, lengths = (
                part.narrow(0, start, count) for part in (self.numbers, self.starts, self.lengths)
            )
            yield Block(numbers, starts, lengths, longest, max(factors_per_block, rank))
            start += count

    def _similar(self, start: int, shortest: int, padding: int) -> int:
        """How many rows from `start` on may share a block: those of about its length, or as many
        as take no more than `padding` entries of it."""
        longest, offsets = -int(self._negated_lengths[start]), self._offsets[start:]
        lengths = -shortest, -int(np.ceil(longest * _LEAST_FILLED))
        allowed, alike = self._negated_lengths.searchsorted(lengths, side="right") - start
        if padding:
            counts = range(1, allowed + 1)
            fitting = bisect.bisect(
                counts, padding, key=lambda n: n * longest - offsets[n] + offsets[0]
            )
            alike = max(alike, fitting)
        return int(min(allowed, alike))


def _block_bytes(device: torch.device, work_bytes: int | None) -> int:
    limit = _CPU_BLOCK_BYTES if device.type == "cpu" else _DEVICE_BLOCK_BYTES
    return limit if work_bytes is None else min(limit, work_bytes // _COPIES_PER_BLOCK)


def _gather(
    rows: SparseRows, problem: RowProblem, entries: Tensor, present: Tensor, weights: Tensor | None
) -> Piece:
    """`weights` are the rows' own."""
    columns = rows.columns.index_select(0, entries)
    values = rows.values.index_select(0, entries).to(problem.fixed.dtype)
    targets = (values - problem.shift) * problem.scale
    if problem.fixed_biases is not None:
        targets = targets - problem.fixed_biases.index_select(0, columns)
    targets = targets.view(present.shape) * present
    factors = problem.fixed.index_select(0, columns).view(*present.shape, problem.fixed.shape[1])
    factors.mul_(present.unsqueeze(2))
    for table, places in [(rows.weights, entries), (problem.column_weights, columns)]:
        if table is not None:
            found = table.index_select(0, places).view(present.shape).to(targets.dtype)
            weights = found if weights is None else weights * found
    pulls = targets if weights is None else targets * weights
    if problem.shared_gram is None:
        weights = None if weights is None else weights * present
        return Piece(factors, pulls, weights, (pulls * targets).sum(1))
    weights, pulls = pulls.abs(), (1 + pulls) * (pulls > 0)
    return Piece(factors, pulls, weights, pulls.sum(1))
