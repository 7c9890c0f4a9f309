"""A tall matrix's products with itself or another, summed in an order that threads do not change."""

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
    step = _ROWS_PER_PART * max(1, min(_PARTS_PER_STEP, 2**22 // total.numel()))
    for lefts, rights in zip(left.split(step), right.split(step), strict=True):
        total += torch.bmm(_in_parts(lefts).mT, _in_parts(rights)).sum(0)
    return total


def _in_parts(matrix: Tensor) -> Tensor:
    if missing := -len(matrix) % _ROWS_PER_PART:
        matrix = torch.nn.functional.pad(matrix, (0, 0, 0, missing))
    return matrix.reshape(-1, _ROWS_PER_PART, matrix.shape[1])
