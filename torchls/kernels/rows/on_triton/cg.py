"""Conjugate gradients. Each step is one pass over the segments, and one over the rows."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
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


class _State(NamedTuple):
    """What a row keeps from step to step, beside its factor and its bias."""

    residuals: Tensor  # [rows, rank]
    directions: Tensor  # [rows, rank]
    scalars: (
        Tensor  # [rows, 3]: the objective, the residual's squared norm, and a norm that will do
    )


def work_numbers(rank: int) -> tuple[int, int]:
    """The temporary numbers of a segment, and of a row."""
    return 2 * rank + 4, 3 * rank + 3


def solve(
    rows: SparseRows, problem: RowProblem, unknowns: Unknowns, chunk: Chunk, outcome: Outcome
) -> None:
    factors, gram = unknowns.factors, problem.shared_gram
    (count, rank), limits = factors.shape, torch.finfo(factors.dtype)
    width, diagonal = padded_width(rank), gram if gram is not None and gram.dim() == 1 else None
    sums = Sums.empty(chunk, unknowns, grams=False)
    state = _State(
        torch.empty_like(factors), torch.empty_like(factors), factors.new_empty(count, 3)
    )
    for step in range(problem.cg_steps + 1):
        vectors = state.directions if step else factors
        sum_segments(rows, problem, unknowns, chunk, Sums(sums.pulls) if step else sums, vectors)
        _advance_row[(count,)](
            sums,
            chunk.firsts,
            chunk.first_segment,
            None if gram is None or gram is diagonal else vectors @ gram,
            diagonal,
            unknowns,
            state,
            outcome,
            problem.penalty,
            problem.penalty_per_entry,
            problem.bias_penalty,
            step,
            EPSILON=limits.eps,
            TINY=limits.tiny,
            RANK=rank,
            WIDTH=width,
            num_warps=min(max(width * factors.itemsize // 512, 1), 16),
            enable_fp_fusion=False,  # or threads could disagree on whether the row has converged
        )


@triton.jit(do_not_specialize=["first_segment", "step"])
def _advance_row(
    sums: Sums,
    firsts: tl.tensor,
    first_segment: tl.int64,
    shared_products: tl.tensor,  # [rows, rank]: the shared Gram matrix times the vectors
    shared_diagonal: tl.tensor,
    unknowns: Unknowns,
    state: _State,
    outcome: Outcome,
    base_penalty: tl.float64,
    penalty_per_entry: tl.float64,
    bias_penalty: tl.float64,
    step: tl.int32,  # 0 measures the start
    EPSILON: tl.constexpr,
    TINY: tl.constexpr,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    dtype: tl.constexpr = unknowns.factors.dtype.element_ty  # type: ignore[attr-defined]
    row, dimensions = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    inside, own, scalars = dimensions < RANK, row * RANK + dimensions, state.scalars + 3 * row
    first, last = own_segments(firsts, first_segment)
    totals = added_up(sums.scalars, first, last, 4, 4)
    penalty = tl.full((), penalty_per_entry, dtype) * part(totals, 3)
    penalty += tl.full((), base_penalty, dtype)
    bias_weight = tl.full((), bias_penalty, dtype)
    inverse_pivot, column = bias_terms(
        sums, unknowns, first, last, totals, bias_weight, RANK, WIDTH
    )
    bias_center, center = bias_and_factor(unknowns.centers, column, RANK)

    read = inside
    if unknowns.centers is None:
        read = dimensions < tl.where(first < last, RANK, 0)  # an empty row starts from its zeros
    x = tl.load(unknowns.factors + own, read, other=0)
    vector = x
    if step > 0:
        vector = tl.load(state.directions + own, inside, other=0)
    shared, preconditioner = tl.zeros((WIDTH,), dtype), tl.full((), 1, dtype)
    if shared_products is not None:
        shared = tl.load(shared_products + own, read, other=0)
    if shared_diagonal is not None:
        diagonal = tl.load(shared_diagonal + dimensions, inside, other=1)
        shared = diagonal * vector
        preconditioner = quotient(1, diagonal + penalty, diagonal + penalty > 0)
    pull = added_up(sums.pulls, first, last, RANK, WIDTH) - shared

    if step == 0:
        misfit, distance = part(totals, 1), x - center
        bias_pull = misfit + bias_weight * bias_center
        bias = bias_pull * inverse_pivot
        objective = part(totals, 0) + tl.sum(x * shared + penalty * distance * distance)
        if unknowns.biases is not None:
            objective += bias_weight * bias_center * bias_center - bias * bias_pull
        residual = pull - penalty * distance - bias * column
        direction = preconditioner * residual
        norm = tl.sum(residual * direction)
        converged = tl.maximum(norm * (EPSILON * EPSILON), tl.full((), TINY, dtype))
    else:
        objective, norm, converged = tl.load(scalars), tl.load(scalars + 1), tl.load(scalars + 2)
        bias_drop = tl.sum(column * vector) * inverse_pivot
        product = penalty * vector - bias_drop * column - pull
        curvature = tl.sum(vector * product)
        moving = (norm > converged) & (curvature > 0)
        length = quotient(norm, curvature, moving)
        x += length * vector
        bias = -length * bias_drop
        if unknowns.biases is not None:
            bias += tl.load(unknowns.biases + row)
        objective -= length * norm
        residual = tl.load(state.residuals + own, inside, other=0) - length * product
        previous, norm = norm, tl.sum(residual * preconditioner * residual)
        direction = preconditioner * residual + quotient(norm, previous, moving) * vector

    error = objective - penalty * tl.sum((x - center) * (x - center))
    tl.debug_barrier()  # all threads have read what is overwritten below
    if unknowns.biases is not None:
        error -= bias_weight * (bias - bias_center) * (bias - bias_center)
        tl.store(unknowns.biases + row, bias)
    tl.store(unknowns.factors + own, x, inside)
    tl.store(state.residuals + own, residual, inside)
    tl.store(state.directions + own, direction, inside)
    tl.store(scalars, objective)
    tl.store(scalars + 1, norm)
    tl.store(scalars + 2, converged)
    tl.store(outcome.errors + row, error)
    tl.store(outcome.unsolved + row, False)
