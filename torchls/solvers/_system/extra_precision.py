"""Residuals with more digits than the data have, from ordinary matrix products."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchls._core.tensors import largest_entries

# (M, x) -> terms whose exact sum is the product, largest first
Product = Callable[[Tensor], list[Tensor]]
Arithmetic = tuple[Product, Product, Callable[..., Tensor]]


def precise_arithmetic(matrix: Tensor) -> Arithmetic:
    """Functions for M @ x and M' @ r, and one that adds up their float64 terms and others."""
    total = partial(_precise_sum, matrix.dtype)
    if matrix.dtype == torch.float32:
        double = matrix.double()
        return lambda x: [double @ x.double()], lambda r: [double.mT @ r.double()], total

    # With so few bits in each slice, a dot product of slices is exact in any order of summation
    # (Ozaki, Ogita, Oishi and Rump's error-free splitting).
    bits = (51 - max(matrix.shape[-2:]).bit_length()) // 2
    scales = power_of_two(matrix)
    slices = _split(matrix / scales, bits)
    transposed = [part.mT for part in slices]
    return (
        lambda x: _sliced_product(slices, x * scales.mT, bits),
        lambda r: [term * scales.mT for term in _sliced_product(transposed, r, bits)],
        total,
    )


def _precise_sum(dtype: torch.dtype, *terms: Tensor | None) -> Tensor:
    """The float64 sum, with the rounding error of each addition carried along (Knuth's two-sum)."""
    total, *rest = (term.double() for term in terms if term is not None)
    lost = torch.zeros_like(total)
    for term in rest:
        previous, total = total, total + term
        added = total - previous
        lost = lost + ((previous - (total - added)) + (term - added))
    return (total + lost).to(dtype)


def _sliced_product(slices: list[Tensor], columns: Tensor, bits: int) -> list[Tensor]:
    """Two exact terms, and a third so small that its rounding does not matter."""
    high, middle, low = slices
    scales = power_of_two(columns)
    columns = columns / scales
    first, second, third = _split(columns, bits)
    by_high = (high @ torch.cat([first, second, third], -1)).tensor_split(3, -1)
    by_middle = (middle @ torch.cat([first, second + third], -1)).tensor_split(2, -1)
    terms = by_high[0], by_high[1] + by_middle[0], by_high[2] + by_middle[1] + low @ columns
    return [term * scales for term in terms]


def _split(values: Tensor, bits: int) -> list[Tensor]:
    """Values below 2 as multiples of 2^-bits, multiples of 2^(-2 bits), and the remainder."""
    slices = []
    for kept_bits in (bits, 2 * bits):
        shift = 1.5 * 2.0 ** (52 - kept_bits)  # adding it rounds away all lower bits
        slices.append((values + shift).sub_(shift))
        values = values - slices[-1]
    return [*slices, values]


def power_of_two(matrix: Tensor) -> Tensor:
    """For each column, the power of two that brings its largest entry between 1 and 2."""
    largest = largest_entries(matrix, -2).clamp_min(torch.finfo(matrix.dtype).tiny)
    return largest / (2 * torch.frexp(largest).mantissa)
