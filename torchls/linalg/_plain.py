"""Reading a tensor's values in Python, also from inside `torch.func` transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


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
        return result, None if result is None else 0


@torch.compiler.disable
def on_plain_tensor(function: Callable[[Tensor], Any], tensor: Tensor) -> Any:
    """`function(tensor)` with no gradient, where `function` may branch on values.

    Under `vmap` it sees the mapped dimension as a first batch dimension. It returns a tensor with
    the same batch dimensions, or None.
    """
    return _OnPlainTensor.apply(function, tensor.detach())
