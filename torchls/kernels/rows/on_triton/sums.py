"""The kernel that gathers: it sums what a segment's entries add to their row's equations."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.backends import triton_threads
from torchls.kernels.rows.on_triton.segments import Chunk
from torchls.kernels.rows.problem import RowProblem, Unknowns

_NARROWEST = 16  # that `tl.dot` takes
_TILE_BYTES, _MOST_TILE_ENTRIES = 8192, 64


class Sums(NamedTuple):
    """For each segment, at a vector x. An entry has the factor q, the curvature c (its weight, or
    its extra confidence) and the misfit m, so that it pulls x by m q."""

    pulls: Tensor  # [segments, rank]: of m q
    scalars: Tensor | None = None  # [segments, 4]: of squared errors, m, c and entry weights
    factors: Tensor | None = None  # [segments, rank]: of c q, which only a bias needs
    grams: Tensor | None = None  # [segments, rank, rank]: of c q q'

    @classmethod
    def empty(cls, chunk: Chunk, unknowns: Unknowns, grams: bool) -> "Sums":
        new, count, rank = unknowns.factors.new_empty, len(chunk.owners), unknowns.factors.shape[1]
        return cls(
            new(count, rank),
            new(count, 4),
            None if unknowns.biases is None else new(count, rank),
            new(count, rank, rank) if grams else None,
        )


class _Entries(NamedTuple):
    columns: Tensor
    ratings: Tensor  # "values" is an attribute of Triton's own tuples
    weights: Tensor | None
    row_weights: Tensor | None
    column_weights: Tensor | None
    fixed: Tensor
    fixed_biases: Tensor | None


def padded_width(rank: int) -> int:
    return max(triton.next_power_of_2(rank), _NARROWEST)


def sum_segments(
    rows: SparseRows,
    problem: RowProblem,
    unknowns: Unknowns,
    chunk: Chunk,
    sums: Sums,
    vectors: Tensor | None = None,
) -> None:
    """Fill `sums` at each row's vector, or at zero.

    Without `sums.scalars` the targets are left out, so the pulls are minus the Gram matrices times
    the vectors.
    """
    rank, size = problem.fixed.shape[1], problem.fixed.itemsize
    width = padded_width(rank)
    if sums.grams is None:
        tile = min(max(_TILE_BYTES // (width * size), 1), _MOST_TILE_ENTRIES)
        warps = min(max(width * size // 2048, 4), 16)
    else:
        tile, warps = _NARROWEST, min(max(width * width * size // 2048, 2), 8)
    entries = _Entries(
        *rows[1:], unknowns.row_weights, problem.column_weights, problem.fixed, problem.fixed_biases
    )
    _sum_segment[(len(chunk.owners),)](
        entries,
        chunk.bounds,
        chunk.owners,
        chunk.start,
        vectors,
        sums,
        problem.shift,
        problem.scale,
        IMPLICIT=problem.shared_gram is not None,
        RANK=rank,
        WIDTH=width,
        TILE=tile,
        **triton_threads(warps, problem.fixed.dtype),
        enable_fp_fusion=True,
    )


@triton.jit(do_not_specialize=["first_row"])
def _sum_segment(
    entries: _Entries,
    bounds: tl.tensor,
    owners: tl.tensor,
    first_row: tl.int64,
    vectors: tl.tensor,
    sums: Sums,
    shift: tl.float64,  # unless told, Triton rounds a Python float to 32 bits
    scale: tl.float64,
    IMPLICIT: tl.constexpr,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,  # the rank, rounded up to a power of two
    TILE: tl.constexpr,  # entries gathered at a time
) -> None:
    dtype: tl.constexpr = entries.fixed.dtype.element_ty  # type: ignore[attr-defined]
    segment = tl.program_id(0).to(tl.int64)
    row = tl.load(owners + segment) - first_row
    start, stop = tl.load(bounds + segment), tl.load(bounds + segment + 1)
    dimensions = tl.arange(0, WIDTH)
    inside = dimensions < RANK
    if vectors is not None:
        x = tl.load(vectors + row * RANK + dimensions, inside, other=0)
    row_weight = tl.full((), 1, dtype)
    if entries.row_weights is not None:
        row_weight = tl.load(entries.row_weights + row)

    # Tiles are added up as they are, since a sum across one makes all its threads wait.
    squares, misfit_sums = tl.zeros((TILE,), dtype), tl.zeros((TILE,), dtype)
    curvature_sums, size_sums = tl.zeros((TILE,), dtype), tl.zeros((TILE,), dtype)
    pulls, factor_sums = tl.zeros((TILE, WIDTH), dtype), tl.zeros((TILE, WIDTH), dtype)
    if sums.grams is not None:
        gram = tl.zeros((WIDTH, WIDTH), dtype)
    while start < stop:
        places = start + tl.arange(0, TILE)
        start += TILE
        present = places < stop
        columns = tl.load(entries.columns + places, present, other=0).to(tl.int64)
        addresses = entries.fixed + columns[:, None] * RANK + dimensions[None, :]
        q = tl.load(addresses, present[:, None] & inside[None, :], other=0)
        sizes = present.to(dtype)
        if entries.weights is not None:
            sizes = tl.load(entries.weights + places, present, other=0).to(dtype)
        curvatures = sizes * row_weight
        if entries.column_weights is not None:
            curvatures *= tl.load(entries.column_weights + columns, present, other=0)
        targets = tl.zeros((TILE,), dtype)
        if IMPLICIT or sums.scalars is not None:
            ratings = tl.load(entries.ratings + places, present, other=0).to(dtype)
            targets = (ratings - tl.full((), shift, dtype)) * tl.full((), scale, dtype)
            if entries.fixed_biases is not None:
                targets -= tl.load(entries.fixed_biases + columns, present, other=0)
        fitted = tl.zeros((TILE,), dtype)
        if vectors is not None:
            fitted = tl.sum(q * x[None, :], 1)

        if IMPLICIT:
            targets *= curvatures
            curvatures = tl.abs(targets)
            misfits = -curvatures * fitted
            if sums.scalars is not None:
                liked = tl.where(targets > 0, 1 + targets, 0)
                misfits += liked
                squares += liked - (liked + misfits) * fitted
        else:
            misfits = curvatures * (targets - fitted)
            squares += misfits * (targets - fitted)
        pulls += misfits[:, None] * q
        misfit_sums += misfits
        curvature_sums += curvatures
        size_sums += sizes
        weighted = curvatures[:, None] * q
        factor_sums += weighted
        if sums.grams is not None:
            gram = tl.dot(tl.trans(weighted), q, gram, input_precision="ieee", out_dtype=dtype)

    own = segment * RANK + dimensions
    tl.store(sums.pulls + own, tl.sum(pulls, 0), inside)
    if sums.factors is not None:
        tl.store(sums.factors + own, tl.sum(factor_sums, 0), inside)
    if sums.grams is not None:
        square = inside[:, None] & inside[None, :]
        tl.store(sums.grams + own[:, None] * RANK + dimensions[None, :], gram, square)
    if sums.scalars is not None:
        scalars = sums.scalars + 4 * segment
        tl.store(scalars, tl.sum(squares))
        tl.store(scalars + 1, tl.sum(misfit_sums))
        tl.store(scalars + 2, tl.sum(curvature_sums))
        tl.store(scalars + 3, tl.sum(size_sums))
