"""What the native backend's wrappers share: the instruction set, and tensors as buffers."""

import os

import numpy as np
import torch
from torch import Tensor

from torchls.errors import InputError
from torchls.kernels import _cpu

_CACHE_LINE = 64


def instruction_set() -> str:
    """The widest that this CPU can run, unless TORCHLS_INSTRUCTION_SET names another."""
    usable = list(_cpu.vector_bytes())
    name = os.environ.get("TORCHLS_INSTRUCTION_SET") or usable[0]
    if name not in usable:
        raise InputError(f"TORCHLS_INSTRUCTION_SET is {name!r}; this CPU runs {', '.join(usable)}")
    return name


def padded_width(rank: int, dtype: torch.dtype) -> int:
    """The rank, rounded up to whole vectors."""
    lanes = _cpu.vector_bytes()[instruction_set()] // dtype.itemsize
    return -(-rank // lanes) * lanes


def padded_copy(matrix: Tensor, rows: int, width: int) -> Tensor:
    """A copy filled up with zeros, aligned to cache lines.

    NumPy allocates it because NumPy asks for huge pages, which make scattered reads cheaper.
    """
    size = rows * width * matrix.dtype.itemsize
    memory = np.empty(size + _CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    copy = torch.from_numpy(memory[start : start + size]).view(matrix.dtype).view(rows, width)
    used_rows, used_width = matrix.shape
    copy[:used_rows, :used_width] = matrix
    copy[:used_rows, used_width:] = 0
    copy[used_rows:] = 0
    return copy


def buffer(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.detach().numpy()
