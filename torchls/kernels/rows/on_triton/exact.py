"""Exact solves and draws. A program holds a row's matrix in registers, and eliminates there."""

import torch
import triton
import triton.language as tl

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.backends import triton_threads
from torchls.kernels.rows.on_triton.row import (
    added_up,
    bias_and_factor,
    bias_terms,
    own_segments,
    part,
    quotient,
)
from torchls.kernels.rows.on_triton.segments import Chunk
from torchls.kernels.rows.on_triton.sums import Sums, padded_width, sum_segments
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns


def work_numbers(rank: int) -> tuple[int, int]:
    """The temporary numbers of a segment, and of a row."""
    return rank * rank + 2 * rank + 4, 0


def solve(
    rows: SparseRows, problem: RowProblem, unknowns: Unknowns, chunk: Chunk, outcome: Outcome
) -> None:
    (count, rank), sums = unknowns.factors.shape, Sums.empty(chunk, unknowns, grams=True)
    width = padded_width(rank)
    warps = min(max(width * width * problem.fixed.itemsize // 4096, 1), 8)
    sum_segments(rows, problem, unknowns, chunk, sums)
    _solve_row[(count,)](
        sums,
        chunk.firsts,
        chunk.first_segment,
        problem.shared_gram,
        unknowns,
        outcome,
        problem.penalty,
        problem.penalty_per_entry,
        problem.bias_penalty,
        problem.pivot_floor,
        NONNEGATIVE=problem.nonnegative,
        EPSILON=torch.finfo(problem.fixed.dtype).eps,
        RANK=rank,
        WIDTH=width,
        **triton_threads(warps, problem.fixed.dtype),
        # Fused, a sum could differ in its last bit between threads that branch on it.
        enable_fp_fusion=not problem.nonnegative,
    )


@triton.jit(do_not_specialize=["first_segment"])
def _solve_row(
    sums: Sums,
    firsts: tl.tensor,
    first_segment: tl.int64,
    shared_gram: tl.tensor,
    unknowns: Unknowns,
    outcome: Outcome,
    base_penalty: tl.float64,
    penalty_per_entry: tl.float64,
    bias_penalty: tl.float64,
    pivot_floor: tl.float64,
    NONNEGATIVE: tl.constexpr,
    EPSILON: tl.constexpr,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    dtype: tl.constexpr = unknowns.factors.dtype.element_ty  # type: ignore[attr-defined]
    row, dimensions = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    inside, factor = dimensions < RANK, unknowns.factors + row * RANK + dimensions
    first, last = own_segments(firsts, first_segment)
    totals = added_up(sums.scalars, first, last, 4, 4)
    penalty = tl.full((), penalty_per_entry, dtype) * part(totals, 3)
    penalty += tl.full((), base_penalty, dtype)
    bias_weight, floor = tl.full((), bias_penalty, dtype), tl.full((), pivot_floor, dtype)
    inverse_pivot, column = bias_terms(
        sums, unknowns, first, last, totals, bias_weight, RANK, WIDTH
    )
    bias_center, center = bias_and_factor(unknowns.centers, column, RANK)
    bias_noise, noise = bias_and_factor(unknowns.noise, column, RANK)
    bias_pull = part(totals, 1) + bias_weight * bias_center
    bias_at_zero = bias_pull * inverse_pivot
    right_side = added_up(sums.pulls, first, last, RANK, WIDTH)
    right_side += penalty * center - bias_at_zero * column
    equations = (sums, first, last, shared_gram, penalty, inverse_pivot, right_side)

    if NONNEGATIVE:
        free = tl.load(factor, inside, other=0) > 0
        x, gain, failed = _pivot_in_blocks(equations, free, floor, EPSILON, RANK)
    else:
        x, gain, failed = _eliminate(equations, noise, None, floor, RANK)
    bias = bias_at_zero - tl.sum(column * x) * inverse_pivot + bias_noise * tl.sqrt(inverse_pivot)

    # The objective is a quadratic that is known by now, so the error needs no pass over the row.
    error = part(totals, 0) - gain - penalty * tl.sum(x * (x - 2 * center))
    if unknowns.biases is not None:
        error += bias_noise * bias_noise - bias_at_zero * bias_pull
        error -= bias_weight * bias * (bias - 2 * bias_center)
    if unknowns.centers is None:
        failed &= first < last  # an empty row has got its zeros, even without a penalty

    tl.debug_barrier()  # all threads have read the factor
    if not failed:
        tl.store(factor, x, inside)
        if unknowns.biases is not None:
            tl.store(unknowns.biases + row, bias)
    tl.store(outcome.errors + row, error)
    tl.store(outcome.unsolved + row, failed)


@triton.jit
def _eliminate(
    equations: tl.tuple, noise: tl.tensor, free: tl.tensor, floor: tl.tensor, RANK: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Solve M x = b by Gauss-Jordan steps, whose pivots are those of Cholesky's method.

    A step changes the whole tile anyway, so clearing above the pivot is free, and saves the back
    substitution. Returns x + L'\\\\noise, the gain 2 b'x - x'Mx there, and whether a pivot was too
    small. Unknowns that are not `free` count as zero, and their places get b - Mx.
    """
    sums, first, last, shared_gram, penalty, inverse_pivot, x = equations
    dimensions = tl.arange(0, x.shape[0])
    down, across = dimensions[:, None], dimensions[None, :]
    square, places = (down < RANK) & (across < RANK), down * RANK + across
    matrix, segment = tl.zeros(square.shape, x.dtype), first
    while segment < last:
        matrix += tl.load(sums.grams + segment * (RANK * RANK) + places, square, other=0)
        segment += 1
    if shared_gram is not None:
        matrix += tl.load(shared_gram + places, square, other=0)
    matrix = tl.where(down == across, matrix + penalty, matrix)
    floors = floor * tl.sum(tl.where(down == across, matrix, 0), 0)
    if sums.factors is not None:
        # Read again, or the compiler would keep this product in registers for the next round.
        column = added_up(sums.factors, first, last, RANK, x.shape[0])
        matrix -= (column * inverse_pivot)[:, None] * column[None, :]

    gains, failures = tl.zeros(x.shape, x.dtype), tl.zeros(x.shape, tl.int32)
    for j in range(RANK):
        here = dimensions == j
        if free is None or tl.sum((free & here).to(tl.int32)) > 0:
            line = tl.sum(tl.where(down == j, matrix, 0), 0)  # by symmetry, the column too
            pivot, known = part(line, j), part(x, j)
            failures = tl.where(here & ~(line > floors), 1, failures)
            inverse = quotient(1, pivot, pivot > 0)
            # The noise moves the unknowns that are solved, and not the right side of the others.
            moved = known * inverse + part(noise, j) * tl.sqrt(inverse)
            gains += tl.where(here, known * known * inverse - noise * noise, 0)
            x = tl.where(here, moved, x - line * tl.where(dimensions < j, moved, known * inverse))
            ratios = (line * inverse)[:, None]
            matrix = tl.where(across == j, ratios, matrix - ratios * line[None, :])
    return x, tl.sum(gains), tl.max(failures) > 0


@triton.jit
def _pivot_in_blocks(
    equations: tl.tuple,
    free: tl.tensor,
    floor: tl.tensor,
    EPSILON: tl.constexpr,
    RANK: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """As `_eliminate`, with x >= 0: block principal pivoting (Judice and Pires, 1994).

    All unknowns on the wrong side change sides at once. If that has not lessened their number three
    times in a row, only the last one does, which cannot cycle.
    """
    x, dimensions = equations[6], tl.arange(0, free.shape[0])
    slack = 16 * EPSILON * tl.max(tl.abs(x))
    gain, failed = tl.full((), 0, x.dtype), tl.full((), 0, tl.int1)
    count, fewest = tl.full((), 1, tl.int32), tl.full((), RANK + 1, tl.int32)
    setbacks, rounds = tl.full((), 0, tl.int32), tl.full((), 0, tl.int32)
    while (count > 0) & ~failed:
        x, gain, failed = _eliminate(equations, tl.zeros(x.shape, x.dtype), free, floor, RANK)
        wrong = tl.where(free, x < 0, x > slack)
        count = tl.sum(wrong.to(tl.int32))
        setbacks = tl.where(count < fewest, 0, setbacks + 1)
        fewest = tl.minimum(count, fewest)
        latest = tl.max(tl.where(wrong, dimensions, -1))
        free ^= tl.where(setbacks > 3, dimensions == latest, wrong)
        rounds += 1
        failed |= (count > 0) & (rounds > 10 * RANK)  # rounding has made it cycle after all
    return tl.where(free, x, 0), gain, failed
