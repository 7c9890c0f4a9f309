"""Lawson and Hanson's search by the normal equations in float64, refined on true residuals."""

import torch
from torch import Tensor

from torchls.kernels.backends import has_native


def suits(matrices: Tensor) -> bool:
    return matrices.is_cpu and has_native()


def search(
    matrices: Tensor, matrix_of: Tensor, b: Tensor, ridges: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A point (m, p) within the bounds, whether it is surely the minimiser (m,), and the steps.

    Member i has `matrices[matrix_of[i]]` (n, p), b (m, n), `ridges` (m,) and bounds (m, p). Its
    point is only a good guess if columns are nearly dependent, or a bound only just holds.
    """
    from torchls.kernels.active_set import _cpu

    x, steps = lower.new_empty(lower.shape), matrix_of.new_empty(len(b))
    is_sure = torch.empty_like(steps, dtype=torch.bool)
    tensors = {"matrices": matrices, "matrix_of": matrix_of, "b": b, "ridges": ridges}
    tensors |= {"lower": lower, "upper": upper, "x": x, "is_sure": is_sure, "steps": steps}
    arrays = {name: tensor.contiguous().numpy(force=True) for name, tensor in tensors.items()}
    _cpu.search(**arrays, threads=torch.get_num_threads())
    return x, is_sure, steps
