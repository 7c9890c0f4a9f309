"""Results that are worth keeping between requests, for as long as they stay right."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchls.kernels.top_k import fingerprint

Value = TypeVar("Value")


class Cache:
    """Values that follow the contents of the tensors from which they were computed.

    Contents are compared, because writes through `.data` or NumPy leave no other trace. That takes
    one pass over the tensor, and a copy of it where the native kernels do not apply.
    """

    def __init__(self) -> None:
        self.single_request: Any = None  # with the state of the model that it was prepared for
        self._entries: dict[Hashable, tuple[Any, Tensor | None, object, Any]] = {}

    def get(
        self, name: Hashable, source: Tensor, compute: Callable[[], Value], fixed: object = None
    ) -> Value:
        """`compute()`, or what it gave before for this source and this very `fixed` object."""
        stamp = fingerprint(source), source.shape, source.dtype, source.device
        old_stamp, copy, old_fixed, value = self._entries.get(name, (None, None, None, None))
        is_same = stamp == old_stamp and fixed is old_fixed
        if not (is_same and (copy is None or torch.equal(copy, source))):
            with torch.inference_mode(False), torch.no_grad():
                copy, value = source.clone() if stamp[0] is None else None, compute()
            self._entries[name] = stamp, copy, fixed, value
        return value
