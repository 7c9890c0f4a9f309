"""Mini-batch steps in Triton, in three launches each.

All ratings of a batch must see the parameters from before it, and the programs of one kernel run
in any order. So one kernel measures the errors and keeps what it has read, a second adds up the
changes, and a third tidies up. They add atomically, so the order of rounding differs between runs.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchls.kernels.backends import triton_threads
from torchls.kernels.sgd.problem import StepProblem, Table

_TILE_NUMBERS = 1024
_NARROWEST, _WIDEST = 8, 128  # a longer factor is taken in pieces


class _Side(NamedTuple):
    """A table's part in one batch. Triton compiles a kernel for each pattern of None."""

    table: Table
    tally: Tensor  # [rows of the table]: its weights in the batch; zero between steps
    rows: Tensor  # [batch]
    old_factors: Tensor  # [batch, rank]
    old_biases: Tensor  # [batch]

    @classmethod
    def of(cls, table: Table, tally: Tensor, rows: Tensor) -> "_Side":
        like, count = table.factors, len(rows)
        return cls(table, tally, rows, like.new_empty(count, like.shape[1]), like.new_empty(count))


class _Batch(NamedTuple):
    sides: tuple[_Side, _Side]  # the users and the items
    errors: Tensor  # [batch]
    weights: Tensor | None  # [batch], scaled
    squares: Tensor  # []


class Stepper:
    def __init__(self, problem: StepProblem) -> None:
        self._problem = problem
        self._user_tally, self._item_tally = (
            table.factors.new_zeros(len(table.factors)) for table in (problem.users, problem.items)
        )
        rank = problem.users.factors.shape[1]
        width = min(max(triton.next_power_of_2(rank), _NARROWEST), _WIDEST)
        self._options = {
            "RANK": rank,
            "WIDTH": width,
            "TILE": _TILE_NUMBERS // width,
            "enable_fp_fusion": True,
        }

    def step(
        self, user_rows: Tensor, item_rows: Tensor, values: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        problem, count, like = self._problem, len(values), self._user_tally
        if count == 0:
            return like.new_zeros(())
        users = _Side.of(problem.users, self._user_tally, user_rows)
        items = _Side.of(problem.items, self._item_tally, item_rows)
        batch = _Batch(
            (users, items),
            like.new_empty(count),
            None if weights is None else like.new_empty(count),
            like.new_empty(()),
        )
        grid = (triton.cdiv(count, self._options["TILE"]),)
        units = problem.shift, problem.scale, problem.weight_scale
        with torch.cuda.device_of(like):  # Triton launches on the current device
            _measure[grid](batch, count, values, weights, *units, **self._options)
            _move[grid](batch, count, problem.stiffness, problem.bias_stiffness, **self._options)
            _finish[(triton.cdiv(count, _TILE_NUMBERS),)](
                batch,
                count,
                TILE=_TILE_NUMBERS,
                enable_fp_fusion=True,
                **triton_threads(4, like.dtype),
            )
        return batch.squares


@triton.jit(do_not_specialize=["count"])
def _measure(
    batch: _Batch,
    count: tl.int64,
    values: tl.tensor,
    weights: tl.tensor,
    shift: tl.float64,  # unless told, Triton rounds a Python float to 32 bits
    scale: tl.float64,
    weight_scale: tl.float64,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,  # dimensions taken at a time
    TILE: tl.constexpr,  # ratings of one program
) -> None:
    users, items = batch.sides
    ratings = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    present = ratings < count
    value = tl.load(values + ratings, present, other=0)
    target = (value - tl.full((), shift, value.dtype)) * tl.full((), scale, value.dtype)
    error = target.to(batch.errors.dtype.element_ty)  # type: ignore[attr-defined]
    weight = tl.full((TILE,), 1, error.dtype)
    if weights is not None:
        given = tl.load(weights + ratings, present, other=0)
        weight = (given * tl.full((), weight_scale, given.dtype)).to(error.dtype)
        tl.store(batch.weights + ratings, weight, present)
    user_rows = tl.load(users.rows + ratings, present, other=0)
    item_rows = tl.load(items.rows + ratings, present, other=0)
    tl.atomic_add(users.tally + user_rows, weight, present, sem="relaxed")
    tl.atomic_add(items.tally + item_rows, weight, present, sem="relaxed")
    for first in range(0, RANK, WIDTH):
        dimensions = first + tl.arange(0, WIDTH)[None, :]
        inside = present[:, None] & (dimensions < RANK)
        kept = ratings[:, None] * RANK + dimensions
        p = tl.load(users.table.factors + user_rows[:, None] * RANK + dimensions, inside, other=0)
        q = tl.load(items.table.factors + item_rows[:, None] * RANK + dimensions, inside, other=0)
        tl.store(users.old_factors + kept, p, inside)
        tl.store(items.old_factors + kept, q, inside)
        error -= tl.sum(p * q, 1)
    if users.table.biases is not None:
        user_biases = tl.load(users.table.biases + user_rows, present, other=0)
        item_biases = tl.load(items.table.biases + item_rows, present, other=0)
        tl.store(users.old_biases + ratings, user_biases, present)
        tl.store(items.old_biases + ratings, item_biases, present)
        error -= user_biases + item_biases
    tl.store(batch.errors + ratings, error, present)
    tl.store(batch.squares, 0, tl.program_id(0) == 0)


@triton.jit(do_not_specialize=["count"])
def _move(
    batch: _Batch,
    count: tl.int64,
    stiffness: tl.float64,
    bias_stiffness: tl.float64,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    ratings, present, error, weight = _measured(batch, count, TILE)
    for side in tl.static_range(2):
        own, other = batch.sides[side], batch.sides[1 - side]
        rows = tl.load(own.rows + ratings, present, other=0)
        repeats = tl.maximum(tl.load(own.tally + rows, present, other=0) - 1, 0)
        rates = own.table.rates + 4 * rows
        step, penalty = _crowded(rates, present, weight, repeats, stiffness)
        for first in range(0, RANK, WIDTH):
            dimensions = first + tl.arange(0, WIDTH)[None, :]
            inside = present[:, None] & (dimensions < RANK)
            kept = ratings[:, None] * RANK + dimensions
            change = (step * error)[:, None] * tl.load(other.old_factors + kept, inside, other=0)
            change -= (step * penalty)[:, None] * tl.load(own.old_factors + kept, inside, other=0)
            factors = own.table.factors + rows[:, None] * RANK + dimensions
            tl.atomic_add(factors, change, inside, sem="relaxed")
        if own.table.biases is not None:
            step, penalty = _crowded(rates + 2, present, weight, repeats, bias_stiffness)
            pull = error - penalty * tl.load(own.old_biases + ratings, present, other=0)
            tl.atomic_add(own.table.biases + rows, step * pull, present, sem="relaxed")


@triton.jit(do_not_specialize=["count"])
def _finish(batch: _Batch, count: tl.int64, TILE: tl.constexpr) -> None:
    """Add up the squared errors, and clear the tallies."""
    ratings, present, error, weight = _measured(batch, count, TILE)
    tl.atomic_add(batch.squares, tl.sum(weight * error * error), sem="relaxed")
    for side in tl.static_range(2):
        own = batch.sides[side]
        tl.store(own.tally + tl.load(own.rows + ratings, present, other=0), 0, present)


@triton.jit
def _measured(
    batch: _Batch, count: tl.tensor, TILE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's ratings, which of them exist, and their errors and weights."""
    ratings = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    present = ratings < count
    error = tl.load(batch.errors + ratings, present, other=0)
    weight = tl.full((TILE,), 1, error.dtype)
    if batch.weights is not None:
        weight = tl.load(batch.weights + ratings, present, other=0)
    return ratings, present, error, weight


@triton.jit
def _crowded(
    rates: tl.tensor,
    present: tl.tensor,
    weight: tl.tensor,
    repeats: tl.tensor,
    stiffness: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The step at `rates`, damped for the row's other ratings, and the penalty beside it."""
    step = tl.load(rates, present, other=0)
    penalty = tl.load(rates + 1, present, other=0)
    damping = 1 + repeats * step * (penalty + tl.full((), stiffness, step.dtype))
    return weight * step / damping, penalty
