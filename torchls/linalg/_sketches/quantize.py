"""Unbiased rounding to a few bits."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.checks import check_integer
from torchls._core.random import generator_for, uniforms
from torchls._core.tensor_checks import check_finite, check_tensors, refuse
from torchls.errors import InputError

_MAX_BITS = 48  # float64 must hold a code and the fraction that decides its rounding


class Quantized(NamedTuple):
    """Numbers stored as `codes`, each standing for `-limit + code * step`.

    Attributes:
        codes: the input's shape; uint8 up to 8 bits, then the smallest signed type that fits.
        limit, step: 0-d, in the input's dtype.
    """

    codes: Tensor
    limit: Tensor
    step: Tensor

    def dequantize(self) -> Tensor:
        """The levels that the codes stand for."""
        return self.codes * self.step - self.limit


def quantize(
    x: Tensor, bits: int, *, limit: float | None = None, seed: int = 0, check: bool = True
) -> Quantized:
    """Round each entry at random to one of the two nearest of 2^bits levels, without bias.

    Args:
        x: any shape. No gradient flows back to it.
        bits: from 1 to 48.
        limit: the levels run evenly from -limit to limit. Default: the largest magnitude in x.
        seed: of the rounding.
        check: refuse NaN, infinity and entries beyond `limit`, as clipping them would add bias.
    """
    check_tensors(x=x)
    check_integer("bits", bits, 1, _MAX_BITS)
    if limit is not None and not 0 < limit < math.inf:
        raise InputError(f"limit must be positive and finite, not {limit!r}")
    x = x.detach()
    largest = x.abs().amax() if x.numel() else x.new_zeros(())
    bound = largest if limit is None else x.new_full((), limit)
    if check:
        check_finite("x", x, dims=x.ndim)
        cause = f"a value to quantize lies beyond the limit {limit}"
        refuse(largest > bound, InputError, cause, "raise limit, or leave it out")
    top = 2**bits - 1
    position = (x.double() / bound.clamp_min(torch.finfo(x.dtype).tiny) + 1) * (top / 2)
    dither = uniforms(x.shape, generator_for(seed, "dither")).to(x.device)
    types = (torch.uint8, torch.int16, torch.int32, torch.int64)
    dtype = next(dtype for dtype in types if top <= torch.iinfo(dtype).max)
    return Quantized((position + dither).floor().clamp(0, top).to(dtype), bound, bound * (2 / top))
