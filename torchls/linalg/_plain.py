"""Asking about a tensor in Python, also from inside `torch.func` transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


class _OnPlainTensor(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
        return function(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing to keep: the input is detached."""

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, int], function: Callable[[Tensor], Any], tensor: Tensor
    ) -> tuple[Any, int | None]:
        result = _OnPlainTensor.apply(function, tensor.movedim(in_dims[1], 0))
        return result, 0 if isinstance(result, Tensor) else None


def on_plain_tensor(function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    """`function(tensor)` with no gradient, where `function` may branch on values.

    Under `vmap` it sees the mapped dimension as a first batch dimension. It returns a tensor with
    the same batch dimensions, or something that is not a tensor.
    """
    if torch.compiler.is_compiling():
        return torch.compiler.disable(on_plain_tensor)(function, tensor)
    return _OnPlainTensor.apply(function, tensor.detach())


def is_differentiated(tensor: Tensor) -> bool:
    recorded = tensor.requires_grad and torch.is_grad_enabled()
    return recorded or forward_ad.unpack_dual(tensor).tangent is not None


def any_set(flags: Tensor) -> bool:
    """Whether any of `flags` may be true. The answer makes a GPU wait."""
    return on_plain_tensor(lambda plain: plain.is_meta or bool(plain.any()), flags)
