"""Conjugate gradients in one Triton kernel, which gathers factors as it multiplies by them.

One program solves one row, so nothing is padded and nothing gathered is written to memory. As in
the other backends, the bias is eliminated first. Exact solves, draws and large ranks are left to
the torch backend, whose batched products suit them.

Loops whose length is known only at run time use `while`, since Triton 3.5's interpreter cannot run
such a `range` under NumPy 2.4.
"""

import dataclasses
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from torchls.kernels.rows import on_torch
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns

MAX_RANK = 256  # a program keeps its vectors and a few tiles in registers
_TILE_BYTES = 8192
_MOST_TILE_ENTRIES = 64


class Solver(on_torch.Solver):
    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        biases, gram = problem.fixed_biases, problem.shared_gram
        return dataclasses.replace(
            problem,
            fixed=problem.fixed.contiguous(),
            fixed_biases=None if biases is None else biases.contiguous(),
            shared_gram=None if gram is None else gram.contiguous(),
        )

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        factors = unknowns.factors
        count, rank = factors.shape
        contiguous = all(part is None or part.is_contiguous() for part in unknowns)
        if problem.cg_steps == 0 or rank > MAX_RANK or count == 0 or not contiguous:
            return super().solve(problem, unknowns)
        errors, limits = factors.new_empty(count), torch.finfo(factors.dtype)
        width = triton.next_power_of_2(rank)
        with torch.cuda.device_of(factors):  # Triton launches on the current device
            _solve_row[(count,)](
                _Inputs(
                    self.rows.columns,
                    self.rows.values,
                    problem.fixed,
                    problem.fixed_biases,
                    problem.shared_gram,
                ),
                # The longest rows start first, so that the short ones fill the time they take.
                self._by_length.numbers,
                self._by_length.starts,
                self._by_length.lengths,
                factors,
                unknowns.biases,
                errors,
                problem.shift,
                problem.scale,
                problem.penalty,
                problem.penalty_per_entry,
                problem.bias_penalty,
                problem.cg_steps,
                EPSILON=limits.eps,
                TINY=limits.tiny,
                RANK=rank,
                WIDTH=width,
                TILE=min(_MOST_TILE_ENTRIES, _TILE_BYTES // (width * factors.itemsize)),
                # Fused, a sum could differ in its last bit between threads that branch on it.
                enable_fp_fusion=False,
            )
        return Outcome(errors, torch.zeros_like(errors, dtype=torch.bool))


class _Inputs(NamedTuple):
    """What all rows read. Triton compiles a kernel for each pattern of None."""

    columns: tl.tensor
    ratings: tl.tensor  # "values" is an attribute of Triton's own tuples
    fixed: tl.tensor
    fixed_biases: tl.tensor
    shared_gram: tl.tensor


@triton.jit(do_not_specialize=["steps"])
def _solve_row(
    inputs: _Inputs,
    numbers: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    factors: tl.tensor,
    biases: tl.tensor,
    errors: tl.tensor,
    value_shift: tl.float64,  # unless told, Triton rounds a Python float to 32 bits
    value_scale: tl.float64,
    base_penalty: tl.float64,
    penalty_per_entry: tl.float64,
    bias_penalty: tl.float64,
    steps: tl.int32,
    EPSILON: tl.constexpr,
    TINY: tl.constexpr,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,  # the rank, rounded up to a power of two
    TILE: tl.constexpr,  # entries gathered at a time
) -> None:
    dtype: tl.constexpr = factors.dtype.element_ty
    row = tl.load(numbers + tl.program_id(0))
    start = tl.load(starts + tl.program_id(0))
    length = tl.load(lengths + tl.program_id(0))
    shift = tl.full((), value_shift, dtype)
    scale = tl.full((), value_scale, dtype)
    penalty = tl.full((), base_penalty, dtype) + tl.full((), penalty_per_entry, dtype) * length
    bias_weight = tl.full((), bias_penalty, dtype)
    inverse_bias_pivot = tl.full((), 0, dtype)
    if biases is not None:
        inverse_bias_pivot = 1 / (tl.maximum(length, 1) + bias_weight)

    dimensions = tl.arange(0, WIDTH)
    factor = factors + row * RANK + dimensions
    x = tl.where(length > 0, tl.load(factor, dimensions < RANK, other=0), 0)
    objective, residual, misfit_sum, factor_sum = _misfit(
        inputs, start, length, x, shift, scale, RANK, TILE
    )
    bias = misfit_sum * inverse_bias_pivot
    objective += penalty * tl.sum(x * x) - bias * misfit_sum
    residual -= penalty * x + bias * factor_sum

    direction = residual
    norm = tl.sum(residual * residual)
    converged = tl.maximum(norm * (EPSILON * EPSILON), tl.full((), TINY, dtype))
    while (steps > 0) & (norm > converged):
        steps -= 1
        bias_drop = tl.sum(factor_sum * direction) * inverse_bias_pivot
        product = _gram_times(inputs, start, length, direction, shift, scale, RANK, TILE)
        product += penalty * direction - bias_drop * factor_sum
        curvature = tl.sum(direction * product)
        if curvature > 0:
            step = norm / curvature
            x += step * direction
            bias -= step * bias_drop
            objective -= step * norm
            residual -= step * product
            previous = norm
            norm = tl.sum(residual * residual)
            direction = residual + norm / previous * direction
        else:
            direction = residual

    tl.store(factor, x, dimensions < RANK)
    if biases is not None:
        tl.store(biases + row, bias)
    tl.store(errors + row, objective - penalty * tl.sum(x * x) - bias_weight * bias * bias)


@triton.jit
def _misfit(
    inputs: _Inputs,
    start: tl.tensor,
    length: tl.tensor,
    x: tl.tensor,
    shift: tl.tensor,
    scale: tl.tensor,
    RANK: tl.constexpr,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """At x, with no bias or penalty: the sum of squares, the residual of the normal equations,
    and the sums of the entries' misfits and of their factors."""
    # Tiles are added up as they are, since a sum across one makes all its threads wait.
    squares = tl.zeros((TILE,), x.dtype)
    misfit_sums = tl.zeros((TILE,), x.dtype)
    residuals = tl.zeros((TILE, x.shape[0]), x.dtype)
    factor_sums = tl.zeros((TILE, x.shape[0]), x.dtype)
    while length > 0:
        q, targets = _gather(inputs, start, length, x, shift, scale, RANK, TILE)
        start += TILE
        length -= TILE
        fitted = tl.sum(q * x[None, :], 1)
        if inputs.shared_gram is None:
            misfits = targets - fitted
            squares += misfits * misfits
        else:
            pulls = tl.where(targets > 0, 1 + targets, 0)
            misfits = pulls - tl.abs(targets) * fitted
            squares += pulls - (pulls + misfits) * fitted
        misfit_sums += misfits
        residuals += misfits[:, None] * q
        factor_sums += q
    square_sum = tl.sum(squares)
    residual = tl.sum(residuals, 0)
    if inputs.shared_gram is not None:
        shared = _symmetric_times(inputs.shared_gram, x, RANK, TILE)
        square_sum += tl.sum(x * shared)
        residual -= shared
    return square_sum, residual, tl.sum(misfit_sums), tl.sum(factor_sums, 0)


@triton.jit
def _gram_times(
    inputs: _Inputs,
    start: tl.tensor,
    length: tl.tensor,
    x: tl.tensor,
    shift: tl.tensor,
    scale: tl.tensor,
    RANK: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """The row's Gram matrix times x."""
    products = tl.zeros((TILE, x.shape[0]), x.dtype)
    while length > 0:
        q, targets = _gather(inputs, start, length, x, shift, scale, RANK, TILE)
        start += TILE
        length -= TILE
        fitted = tl.sum(q * x[None, :], 1)
        if inputs.shared_gram is not None:
            fitted *= tl.abs(targets)
        products += fitted[:, None] * q
    product = tl.sum(products, 0)
    if inputs.shared_gram is not None:
        product += _symmetric_times(inputs.shared_gram, x, RANK, TILE)
    return product


@triton.jit
def _gather(
    inputs: _Inputs,
    start: tl.tensor,
    count: tl.tensor,
    like: tl.tensor,
    shift: tl.tensor,
    scale: tl.tensor,
    RANK: tl.constexpr,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The factors and targets of a tile of entries, with zeros past the first `count`."""
    entries = start + tl.arange(0, TILE)
    present = tl.arange(0, TILE) < count
    columns = tl.load(inputs.columns + entries, present, other=0).to(tl.int64)
    targets = (tl.load(inputs.ratings + entries, present, other=0).to(like.dtype) - shift) * scale
    if inputs.fixed_biases is not None:
        targets -= tl.load(inputs.fixed_biases + columns, present, other=0)
    dimensions = tl.arange(0, like.shape[0])[None, :]
    places = inputs.fixed + columns[:, None] * RANK + dimensions
    q = tl.load(places, present[:, None] & (dimensions < RANK), other=0)
    return q, tl.where(present, targets, 0)


@triton.jit
def _symmetric_times(
    matrix: tl.tensor, x: tl.tensor, RANK: tl.constexpr, TILE: tl.constexpr
) -> tl.tensor:
    dimensions = tl.arange(0, x.shape[0])[None, :]
    products = tl.zeros((TILE, x.shape[0]), x.dtype)
    for first in range(0, RANK, TILE):
        rows = first + tl.arange(0, TILE)[:, None]
        tile = tl.load(matrix + rows * RANK + dimensions, (rows < RANK) & (dimensions < RANK), 0)
        amounts = tl.sum(tl.where(rows == dimensions, x[None, :], 0), 1)  # x cannot be sliced
        products += amounts[:, None] * tile
    return tl.sum(products, 0)
