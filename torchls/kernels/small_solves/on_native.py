"""Solves `r + Mx = b`, `M'r - ridge x = c` for a tall M, by the normal equations in float64.

Tensors end in two matrix dimensions, and None stands for zeros. A batch is given up as a whole, by
returning None, if a member is not finite or too ill-conditioned for that method. At these sizes a
call into torch costs as much as the solve, so arrays are made and shaped by NumPy.
"""

import functools
import sys
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchls.kernels.backends import has_native

# For one member. Past these, BLAS is quicker: it works in float32, in blocks and on all threads.
_MOST_ENTRIES = 2**17
_MOST_MULTIPLICATIONS = 2**23
_PLAIN = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.float64)
_ABSENT = dict.fromkeys(["ridges", "inverses", "conditions", "b", "c", "r", "x"])


def suits(matrix: Tensor, *others: Tensor | None, sides: int = 0) -> bool:
    """Whether the matrix is small, and it and the others are plain memory that nothing traces."""
    if type(matrix) not in _PLAIN or matrix.dtype not in _DTYPES or matrix.numel() == 0:
        return False
    rows, columns = matrix.shape[-2:]
    work = rows * columns * (min(rows, columns) + 8 * sides)
    if rows * columns > _MOST_ENTRIES or work > _MOST_MULTIPLICATIONS:
        return False
    for tensor in (matrix, *others):
        if tensor is not None and not (
            type(tensor) in _PLAIN
            and tensor.is_cpu
            and torch._C._has_storage(tensor)  # neither sparse nor wrapped by a transform
            and not tensor._is_zerotensor()
        ):
            return False
    is_watched = torch._C._len_torch_dispatch_stack() or torch._C._is_torch_function_mode_enabled()
    return not (is_watched or torch._C._is_tracing()) and has_native()


def factor(matrix: Tensor, ridge: Tensor | None, cutoff: float) -> tuple[Tensor, ...] | None:
    """In float64: the inverse of Cholesky's R, the mean condition number, and a solve's error."""
    *batch, _, size = matrix.shape
    inverses, conditions = np.empty((*batch, size, size)), np.empty((*batch, 1, 1))
    arrays = _system(matrix, ridge) | _factors(inverses, conditions)
    if not _run(arrays, cutoff=cutoff):
        return None
    errors = conditions * conditions * (size * sys.float_info.epsilon)
    return tuple(map(torch.from_numpy, (inverses.mT, conditions, errors)))


def solve(
    matrix: Tensor,
    ridge: Tensor | None,
    factors: tuple[Tensor, Tensor],
    b: Tensor | None,
    c: Tensor | None,
    precise: bool,
    skips_r: bool,
) -> tuple[Tensor, Tensor]:
    """r and x from what `factor` gave. If it `skips_r`, that has no rows."""
    *batch, rows, size = matrix.shape
    sides = {name: _members(side, batch) for name, side in (("b", b), ("c", c)) if side is not None}
    side = next(iter(sides.values()))
    count = side.shape[-1]
    r, x = (np.empty((*batch, n, count), side.dtype) for n in (0 if skips_r else rows, size))
    arrays = _system(matrix, ridge) | _factors(_array(factors[0]).mT, _array(factors[1])) | sides
    arrays["x"] = x.reshape(-1, size, count)
    arrays["r"] = None if skips_r else r.reshape(-1, rows, count)
    _run(arrays, precise=precise)
    return torch.from_numpy(r), torch.from_numpy(x)


def least_squares(
    A: Tensor, b: Tensor, ridge: float, cutoff: float, precise: bool
) -> np.ndarray | None:
    """Factor and solve at once, for a tall or wide A (*, n, p), and b (*, n) or (*, n, k)."""
    matrices, target = _array(A), np.ascontiguousarray(_array(b))
    *batch, n, p = matrices.shape
    solution = np.empty((*batch, p, *target.shape[matrices.ndim - 1 :]), matrices.dtype)
    arrays = _matrices(matrices.mT if n < p else matrices)
    count = len(arrays["matrices"])
    arrays["c" if n < p else "b"] = target.reshape(count, n, -1)
    arrays["r" if n < p else "x"] = solution.reshape(count, p, -1)
    return solution if _run(arrays, ridge, cutoff, precise) else None


def _run(arrays: dict, ridge: float = 0.0, cutoff: float = 0.0, precise: bool = False) -> bool:
    solved = np.empty(len(arrays["matrices"]), bool)
    threads = torch.get_num_threads()
    _kernel()(**arrays, solved=solved, ridge=ridge, cutoff=cutoff, precise=precise, threads=threads)
    return 0 not in solved.tobytes()


@functools.cache
def _kernel() -> Callable[..., None]:
    from torchls.kernels.native.buffers import instruction_set
    from torchls.kernels.small_solves import _cpu

    return functools.partial(_cpu.solve, instruction_set=instruction_set())


def _system(matrix: Tensor, ridge: Tensor | None) -> dict:
    arrays = _matrices(_array(matrix))
    if ridge is not None:
        arrays["ridges"] = _members(ridge, matrix.shape[:-2]).reshape(-1)
    return arrays


def _matrices(matrices: np.ndarray) -> dict:
    """Either layout is read where it lies."""
    transposed = matrices.strides[-2] < matrices.strides[-1]
    stored = np.ascontiguousarray(matrices.mT if transposed else matrices)
    return {**_ABSENT, "matrices": stored.reshape(-1, *stored.shape[-2:]), "transposed": transposed}


def _factors(inverses: np.ndarray, conditions: np.ndarray) -> dict:
    inverses = np.ascontiguousarray(inverses).reshape(-1, *inverses.shape[-2:])
    return {"inverses": inverses, "conditions": np.ascontiguousarray(conditions).reshape(-1)}


def _members(tensor: Tensor, batch: list[int] | torch.Size) -> np.ndarray:
    array = _array(tensor)
    if list(array.shape[:-2]) != list(batch):
        array = np.broadcast_to(array, (*batch, *array.shape[-2:]))
    return np.ascontiguousarray(array).reshape(-1, *array.shape[-2:])


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
