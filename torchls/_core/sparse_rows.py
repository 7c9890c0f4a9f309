"""Compressed sparse rows, and cutting them into shards and blocks."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

MAX_ROWS = 2**31 - 1  # and columns


class SparseRows(NamedTuple):
    """A sparse matrix: row r has the entries `offsets[r]` up to `offsets[r + 1]`."""

    offsets: Tensor  # int64 [rows + 1]
    columns: Tensor  # int32 [entries]
    values: Tensor  # [entries]
    weights: Tensor | None = None  # [entries]; None where all are 1

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        """The rows of a SciPy CSR matrix, or the columns of a CSC one."""
        offsets, columns, values = map(
            torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data)
        )
        return cls(offsets.long(), columns.int(), values)

    def entries_on(self, device: torch.device) -> "SparseRows":
        """With all but the offsets on their way to `device`: the host plans by those."""
        moved = (None if part is None else part.to(device, non_blocking=True) for part in self[1:])
        return SparseRows._make([self.offsets, *moved])


def group(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    weights: np.ndarray | None = None,
) -> SparseRows:
    """A stable counting sort by row, which keeps repeated pairs."""
    import scipy.sparse

    if weights is not None:
        grouped_weights = group(rows, columns, weights, shape).values
        return group(rows, columns, values, shape)._replace(weights=grouped_weights)
    entries = scipy.sparse.coo_array((values, (rows, columns)), shape=shape)
    entries.has_canonical_format = True  # or SciPy would sort each row and add up its repeats
    return SparseRows.of(entries.tocsr())


def identity_rows(size: int, dtype: torch.dtype) -> SparseRows:
    """On the CPU."""
    steps = torch.arange(size + 1, device="cpu")
    return SparseRows(steps, steps[:-1].int(), torch.ones(size, dtype=dtype, device="cpu"))


def check_pattern(name: str, offsets: Tensor, columns: Tensor, shape: tuple[int, int]) -> None:
    """Raise ValueError unless stored offsets and columns are safe to index with."""
    if not (
        (offsets.dtype, columns.dtype) == (torch.int64, torch.int32)
        and offsets.shape == (shape[0] + 1,)
        and columns.shape == (int(offsets[-1]),)
        and int(offsets[0]) == 0
        and bool((offsets[1:] >= offsets[:-1]).all())
    ):
        raise ValueError(f"the offsets of its {name} are out of order")
    if len(columns) and not 0 <= int(columns.min()) <= int(columns.max()) < shape[1]:
        raise ValueError(f"one of its {name} does not exist")


def row_offsets(counts: Tensor) -> Tensor:
    """Where the entries of rows with these counts start, then the end."""
    return torch.cat([counts.new_zeros(1), counts.cumsum(0)])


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


def row_sums(rows: SparseRows, column_values: Tensor | None = None) -> Tensor:
    """Each row's sum of weight times column value, in float64. What is None counts as 1."""
    lengths = np.diff(rows.offsets.numpy())
    sums = lengths.astype(np.float64)
    if rows.weights is None and column_values is None:
        return torch.from_numpy(sums)
    for start, stop in block_spans(rows.offsets, 0, len(sums), 2**20):
        span = slice(int(rows.offsets[start]), int(rows.offsets[stop]))
        terms = 1 if rows.weights is None else rows.weights.numpy()[span]
        if column_values is not None:
            terms = terms * column_values.numpy()[rows.columns.numpy()[span]]
        places = np.arange(stop - start).repeat(lengths[start:stop])
        sums[start:stop] = np.bincount(places, terms, stop - start)
    return torch.from_numpy(sums)


def sparse_product(rows: SparseRows, table: Tensor) -> Tensor:
    """`rows @ table`, all on one device. The number of threads does not change it."""
    return _sums(rows.offsets, rows.columns, table, rows.values)


def pattern_product(offsets: Tensor, columns: Tensor, table: Tensor) -> Tensor:
    """For each row of a pattern on the CPU, the sum of the table's rows at its columns."""
    parts = [table[:0]]
    for start, stop in block_spans(offsets, 0, len(offsets) - 1, 2**22):
        own = offsets[start : stop + 1]
        block = own - own[0], columns[int(own[0]) : int(own[-1])]
        parts.append(_sums(block[0].to(table.device), block[1].to(table.device), table))
    return torch.cat(parts)


def _sums(offsets: Tensor, columns: Tensor, table: Tensor, values: Tensor | None = None) -> Tensor:
    return torch.nn.functional.embedding_bag(
        columns,
        table.contiguous(),
        offsets[:-1].to(columns.dtype),
        mode="sum",
        per_sample_weights=values,
    )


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
