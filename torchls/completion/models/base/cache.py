"""Results that are worth keeping between requests, for as long as they stay right."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


class Cache:
    """Values that follow the contents of the tensors from which they were computed.

    Contents are compared, because writes through `.data` or NumPy leave no other trace.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, Any]] = {}

    def get(self, name: Hashable, source: Tensor, compute: Callable[[], Value]) -> Value:
        """`compute()`, or what it gave before. `name` holds whatever else it depends on."""
        source = source.detach()
        stamp, value = self._entries.get(name, (None, None))
        if stamp is None or not _same(stamp, source):
            stamp = source.clone()
            with torch.inference_mode(False), torch.no_grad():
                value = compute()
            self._entries[name] = stamp, value
        return value


def _same(copy: Tensor, source: Tensor) -> bool:
    return (copy.dtype, copy.device) == (source.dtype, source.device) and torch.equal(copy, source)
