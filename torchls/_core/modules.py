"""A base for modules whose own state would not survive half precision."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


def state_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """`dtype`, or the default one, but at least float32."""
    dtype = dtype or torch.get_default_dtype()
    return torch.float32 if dtype.is_floating_point and dtype.itemsize < 4 else dtype


class PreciseModule(nn.Module):
    """Keeps its own parameters and buffers in at least float32. Its children convert as usual."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            # `Module.type` would convert counters too.
            dtype = state_dtype(converted.dtype) if tensor.is_floating_point() else tensor.dtype
            return converted if converted.dtype == dtype else tensor.to(converted.device, dtype)

        for child in self.children() if recurse else ():
            child._apply(fn)
        return super()._apply(convert, recurse=False)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._widen()  # with assign=True, the state has taken the saved dtype

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._widen()

    def _widen(self) -> None:
        own = [*self.parameters(recurse=False), *self.buffers(recurse=False)]
        if any(tensor.dtype != state_dtype(tensor.dtype) for tensor in own):
            self._apply(lambda tensor: tensor, recurse=False)
