"""Memory that the native kernels can take without a call into torch or NumPy."""

from typing import Any

import numpy as np
from torch import Tensor


def view(tensor: Tensor | None) -> Any:
    """A memoryview of a CPU tensor, or of its copy if it is not contiguous."""
    return None if tensor is None else tensor.contiguous().numpy(force=True).data


def viewed(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value.data if isinstance(value, np.ndarray) else value
        for name, value in arguments.items()
    }


def new_row(code: Any, length: int) -> Any:
    """Zeros [1, length] of the type with this `struct` code."""
    return memoryview(bytearray(length * (4 if code == "f" else 8))).cast(code, (1, length))
