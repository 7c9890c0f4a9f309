"""Many features times a few columns of coefficients, with a backward pass to suit those shapes."""

from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensors import thin_product
from torchls.solvers.internal import is_reverse_only


def scores(features: Tensor, coefficients: Tensor) -> Tensor:
    """`features @ coefficients`. In a batch, autograd's own formulas take several times as long."""
    if features.ndim > 2 and features.is_cpu and is_reverse_only():
        return _Scores.apply(features, coefficients)
    return features @ coefficients


class _Scores(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, features: Tensor, coefficients: Tensor) -> Tensor:
        ctx.save_for_backward(features, coefficients)
        return thin_product(features, coefficients).clone(memory_format=torch.contiguous_format)

    @staticmethod
    @full_precision
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        features, coefficients = ctx.saved_tensors
        gradient = gradients[0].contiguous()  # that of a sum has strides of 0, which BLAS lacks
        return (
            gradient @ coefficients.mT if ctx.needs_input_grad[0] else None,
            thin_product(features.mT, gradient) if ctx.needs_input_grad[1] else None,
        )
