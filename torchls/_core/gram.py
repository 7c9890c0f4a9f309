"""Products of tall matrices, summed in an order that the number of threads does not change."""

import torch
from torch import Tensor

_ROWS_PER_PART = 256
_PARTS_PER_STEP = 32


def gram(left: Tensor, right: Tensor | None = None) -> Tensor:
    """left' right, or left' left. A plain product splits its sums by the number of threads."""
    right = left if right is None else right
    if left.device.type != "cpu":
        return left.T @ right
    total = left.new_zeros(left.shape[1], right.shape[1])
    # The parts' products take at most the room of 2**22 numbers.
    step = _ROWS_PER_PART * max(2, min(_PARTS_PER_STEP, 2**22 // total.numel()))
    for lefts, rights in zip(left.split(step), right.split(step), strict=True):
        total += torch.bmm(_in_parts(lefts).mT, _in_parts(rights)).sum(0)
    return total


def _in_parts(matrix: Tensor) -> Tensor:
    """At least two, since BLAS would share a lone product out among its threads."""
    parts = max(2, -(-len(matrix) // _ROWS_PER_PART))
    if missing := parts * _ROWS_PER_PART - len(matrix):
        matrix = torch.cat([matrix, matrix.new_zeros(missing, matrix.shape[1])])
    return matrix.unflatten(0, (parts, _ROWS_PER_PART))
