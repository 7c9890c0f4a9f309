"""What the kernels with a program for each row share."""

import triton
import triton.language as tl

from torchls.kernels.rows.on_triton.sums import Sums
from torchls.kernels.rows.problem import Unknowns


@triton.jit
def own_segments(firsts: tl.tensor, first_segment: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Where this program's row starts and stops in the chunk's sums."""
    own = firsts + tl.program_id(0)
    return tl.load(own) - first_segment, tl.load(own + 1) - first_segment


@triton.jit
def added_up(
    table: tl.tensor, first: tl.tensor, last: tl.tensor, RANK: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tensor:
    """The sum of the rows `first` up to `last` of a table [*, RANK]."""
    dimensions = tl.arange(0, WIDTH)
    total = tl.zeros((WIDTH,), table.dtype.element_ty)
    while first < last:
        total += tl.load(table + first * RANK + dimensions, dimensions < RANK, other=0)
        first += 1
    return total


@triton.jit
def part(vector: tl.tensor, place: tl.tensor) -> tl.tensor:
    """`vector[place]`, which Triton does not have."""
    return tl.sum(tl.where(tl.arange(0, vector.shape[0]) == place, vector, 0))


@triton.jit
def bias_and_factor(
    table: tl.tensor, like: tl.tensor, RANK: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The first and the other columns of this program's row of a table; zeros without one."""
    bias, factor = tl.full((), 0, like.dtype), tl.zeros(like.shape, like.dtype)
    if table is not None:
        own, dimensions = (
            table + tl.program_id(0).to(tl.int64) * (1 + RANK),
            tl.arange(0, like.shape[0]),
        )
        bias, factor = tl.load(own), tl.load(own + 1 + dimensions, dimensions < RANK, other=0)
    return bias, factor


@triton.jit
def bias_terms(
    sums: Sums,
    unknowns: Unknowns,
    first: tl.tensor,
    last: tl.tensor,
    totals: tl.tensor,
    bias_penalty: tl.tensor,
    RANK: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The inverse of the bias's pivot, and its column of the equations. Zeros without a bias."""
    inverse_pivot, column = tl.full((), 0, totals.dtype), tl.zeros((WIDTH,), totals.dtype)
    if unknowns.biases is not None:
        pivot = part(totals, 2) + bias_penalty
        inverse_pivot = quotient(1, pivot, pivot > 0)
        column = added_up(sums.factors, first, last, RANK, WIDTH)
    return inverse_pivot, column


@triton.jit
def quotient(above: tl.tensor, below: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    """Zero where it is not wanted."""
    return tl.where(wanted, above / tl.where(wanted, below, 1), 0)
