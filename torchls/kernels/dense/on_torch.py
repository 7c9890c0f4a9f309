"""The dense products in tensor operations, for any device."""

from torch import Tensor

from torchls._core.gram import gram, product

__all__ = ["gram", "multiply", "subtract_gram"]

_BLOCK = 2**25  # numbers in a temporary tensor


def subtract_gram(total: Tensor, table: Tensor) -> None:
    total.addmm_(table.T, table, alpha=-1)


def multiply(table: Tensor, matrix: Tensor, rows: Tensor | None = None) -> None:
    step = _BLOCK // len(matrix)
    if rows is None:
        for block in table.split(step):
            block.copy_(product(block, matrix))
    elif len(rows):
        for some in rows.split(step):
            table.index_copy_(0, some, product(table.index_select(0, some), matrix))
