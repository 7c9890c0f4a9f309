"""Mini-batch steps in Triton.

All ratings of a batch must see the parameters from before it, and the programs of one kernel run
in any order. So one kernel measures the errors and keeps what it has read, and a second adds up the
changes. It adds atomically, so the order of rounding differs from run to run.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchls.kernels.sgd.problem import StepProblem, Table

_TILE_NUMBERS = 1024
_NARROWEST, _WIDEST = 8, 128  # a longer factor is taken in pieces


class _Side(NamedTuple):
    """A table's part in one batch. Triton compiles a kernel for each pattern of None."""

    table: Table
    tally: Tensor  # int32 [rows of the table]: its ratings in the batch; zero between steps
    rows: Tensor  # [batch]
    old_factors: Tensor  # [batch, rank]
    old_biases: Tensor  # [batch]

    @classmethod
    def of(cls, table: Table, tally: Tensor, rows: Tensor) -> "_Side":
        like, count = table.factors, len(rows)
        return cls(table, tally, rows, like.new_empty(count, like.shape[1]), like.new_empty(count))


class Stepper:
    def __init__(self, problem: StepProblem) -> None:
        self._problem = problem
        self._user_tally, self._item_tally = (
            table.factors.new_zeros(len(table.factors), dtype=torch.int32)
            for table in (problem.users, problem.items)
        )
        rank = problem.users.factors.shape[1]
        width = min(max(triton.next_power_of_2(rank), _NARROWEST), _WIDEST)
        self._options = {
            "RANK": rank,
            "WIDTH": width,
            "TILE": _TILE_NUMBERS // width,
            "enable_fp_fusion": True,
        }

    def step(self, user_rows: Tensor, item_rows: Tensor, values: Tensor) -> Tensor:
        problem, count = self._problem, len(values)
        errors = problem.users.factors.new_empty(count)
        if count == 0:
            return errors.sum()
        users = _Side.of(problem.users, self._user_tally, user_rows)
        items = _Side.of(problem.items, self._item_tally, item_rows)
        grid = (triton.cdiv(count, self._options["TILE"]),)
        stiffness = problem.stiffness, problem.bias_stiffness
        with torch.cuda.device_of(errors):  # Triton launches on the current device
            _measure[grid](
                users, items, values, errors, count, problem.shift, problem.scale, **self._options
            )
            for own, other in [(users, items), (items, users)]:
                _move[grid](own, other.old_factors, errors, count, *stiffness, **self._options)
                own.tally.index_fill_(0, own.rows, 0)
        return errors.dot(errors)


@triton.jit(do_not_specialize=["count"])
def _measure(
    users: _Side,
    items: _Side,
    values: tl.tensor,
    errors: tl.tensor,
    count: tl.int64,
    shift: tl.float64,  # unless told, Triton rounds a Python float to 32 bits
    scale: tl.float64,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,  # dimensions taken at a time
    TILE: tl.constexpr,  # ratings of one program
) -> None:
    ratings = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    present = ratings < count
    value = tl.load(values + ratings, present, other=0)
    target = (value - tl.full((), shift, value.dtype)) * tl.full((), scale, value.dtype)
    error = target.to(errors.dtype.element_ty)
    user_rows = _count_rows(users, ratings, present)
    item_rows = _count_rows(items, ratings, present)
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
    tl.store(errors + ratings, error, present)


@triton.jit
def _count_rows(side: _Side, ratings: tl.tensor, present: tl.tensor) -> tl.tensor:
    """Enter these ratings in the tally, and return their rows."""
    rows = tl.load(side.rows + ratings, present, other=0)
    tl.atomic_add(side.tally + rows, 1, present, sem="relaxed")
    return rows


@triton.jit(do_not_specialize=["count"])
def _move(
    own: _Side,
    other_factors: tl.tensor,
    errors: tl.tensor,
    count: tl.int64,
    stiffness: tl.float64,
    bias_stiffness: tl.float64,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    ratings = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)
    present = ratings < count
    rows = tl.load(own.rows + ratings, present, other=0)
    error = tl.load(errors + ratings, present, other=0)
    repeats = tl.load(own.tally + rows, present, other=1) - 1
    rates = own.table.rates + 4 * rows
    step, penalty = _crowded(rates, present, repeats, tl.full((), stiffness, error.dtype))
    for first in range(0, RANK, WIDTH):
        dimensions = first + tl.arange(0, WIDTH)[None, :]
        inside = present[:, None] & (dimensions < RANK)
        kept = ratings[:, None] * RANK + dimensions
        change = (step * error)[:, None] * tl.load(other_factors + kept, inside, other=0)
        change -= (step * penalty)[:, None] * tl.load(own.old_factors + kept, inside, other=0)
        factors = own.table.factors + rows[:, None] * RANK + dimensions
        tl.atomic_add(factors, change, inside, sem="relaxed")
    if own.table.biases is not None:
        step, penalty = _crowded(
            rates + 2, present, repeats, tl.full((), bias_stiffness, error.dtype)
        )
        bias_change = step * (error - penalty * tl.load(own.old_biases + ratings, present, other=0))
        tl.atomic_add(own.table.biases + rows, bias_change, present, sem="relaxed")


@triton.jit
def _crowded(
    rates: tl.tensor, present: tl.tensor, repeats: tl.tensor, stiffness: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The step at `rates`, damped for the row's other ratings, and the penalty beside it."""
    step = tl.load(rates, present, other=0)
    penalty = tl.load(rates + 1, present, other=0)
    return step / (1 + repeats * step * (penalty + stiffness)), penalty
