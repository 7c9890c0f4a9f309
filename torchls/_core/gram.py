"""Products of tall matrices, and ways to keep them independent of the number of threads."""

import torch
from torch import Tensor

_ROWS_PER_PART = 256
_PARTS_PER_STEP = 32
# Weighted rows are made a block at a time, small enough to stay in the processor's cache.
_BLOCK_ENTRIES = 2**17
# Narrower panels than this lose more in the matrix product's speed than they save in work.
_PANEL_COLUMNS = 64


def gram(
    left: Tensor,
    right: Tensor | None = None,
    *,
    weights: Tensor | None = None,
    repeatable: bool = True,
) -> Tensor:
    """left' diag(weights) right, where `right` is `left` by default.

    A plain product splits its sums by the number of threads, and a `repeatable` one does not. The
    plain one is quicker, and takes batch dimensions.
    """
    is_symmetric, right = right is None, left if right is None else right
    if repeatable and left.is_cpu:
        # The parts' products take at most the room of 2**22 numbers.
        parts = max(2, min(_PARTS_PER_STEP, 2**22 // max(left.shape[1] * right.shape[1], 1)))
        multiply, rows = _by_parts, _ROWS_PER_PART * parts
    elif weights is None:
        return _by_panels(left) if is_symmetric else _plain(left, right)
    else:
        multiply = _plain
        rows = max(_BLOCK_ENTRIES // right.shape[-1], 1024) if left.is_cpu else left.shape[-2]
    total = left.new_zeros(*left.shape[:-2], left.shape[-1], right.shape[-1])
    for start in range(0, left.shape[-2], max(rows, 1)):
        block = ..., slice(start, start + rows), slice(None)
        weighted = right[block] if weights is None else right[block] * weights[..., None][block]
        if multiply is _plain and total.ndim == 2:
            total.addmm_(left[block].mH, weighted)
        else:
            total += multiply(left[block], weighted)
        del weighted  # so that the next block takes its place in the cache
    return total


def product(tall: Tensor, small: Tensor) -> Tensor:
    """`tall @ small`. A plain product rounds by where the threads' shares of the rows end."""
    if not tall.is_cpu:
        return tall @ small
    result = tall.new_empty(len(tall), small.shape[1])
    step = _ROWS_PER_PART * _PARTS_PER_STEP
    for rows, out in zip(tall.split(step), result.split(step), strict=True):
        parts = _in_parts(rows)
        out.copy_(torch.bmm(parts, small.expand(len(parts), -1, -1)).flatten(0, 1)[: len(rows)])
    return result


def _plain(left: Tensor, right: Tensor) -> Tensor:
    return left.mH @ right


def _by_panels(matrix: Tensor) -> Tensor:
    """M'M, each block of it computed once: torch has no `syrk`."""
    rows, columns = matrix.shape[-2:]
    panels = min(columns // _PANEL_COLUMNS, 8)
    if panels < 2 or rows < 1024:
        return _plain(matrix, matrix)
    total = matrix.new_zeros(*matrix.shape[:-2], columns, columns)
    width = 8 * -(-columns // (8 * panels))
    for start in range(0, columns, width):
        panel = slice(start, start + width)
        strip = _plain(matrix[..., panel], matrix[..., start:])
        total[..., start:, panel], total[..., panel, start:] = strip.mH, strip
    return total


def _by_parts(left: Tensor, right: Tensor) -> Tensor:
    return torch.bmm(_in_parts(left).mH, _in_parts(right)).sum(0)


def _in_parts(matrix: Tensor) -> Tensor:
    """At least two, since BLAS would share a lone product out among its threads."""
    parts = max(2, -(-len(matrix) // _ROWS_PER_PART))
    if missing := parts * _ROWS_PER_PART - len(matrix):
        matrix = torch.cat([matrix, matrix.new_zeros(missing, matrix.shape[1])])
    return matrix.unflatten(0, (parts, _ROWS_PER_PART))
