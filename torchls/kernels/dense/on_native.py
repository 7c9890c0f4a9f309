"""The dense products on the CPU, in C++. BLAS can neither work in place nor fix its sums' order."""

import torch
from torch import Tensor

import torchls.kernels.dense._cpu as _cpu
from torchls.kernels.native.buffers import buffer, instruction_set

# Python handles Ctrl-C between calls, so each call gets about a second's worth of arithmetic.
_PRODUCTS_PER_CALL = 2**36
_LEAST_PART_ROWS, _MOST_PARTS, _MOST_PART_NUMBERS = 1024, 64, 2**22


def gram(table: Tensor) -> Tensor:
    width = table.shape[1]
    parts = min(len(table) // _LEAST_PART_ROWS, _MOST_PARTS, _MOST_PART_NUMBERS // width**2)
    totals = table.new_zeros(max(parts, 1), width, width)
    for rows in table.split(2 * _PRODUCTS_PER_CALL // width**2 + 1):
        _add_grams(totals, rows, 1)
    return torch.from_numpy(totals.numpy().sum(0))  # torch's sum depends on the threads


def subtract_gram(total: Tensor, table: Tensor) -> None:
    _add_grams(total.unsqueeze(0), table, -1)


def multiply(table: Tensor, matrix: Tensor, rows: Tensor | None = None) -> None:
    rows = torch.arange(len(table), device="cpu") if rows is None else rows
    threads, matrix = torch.get_num_threads(), matrix.contiguous()
    for some in rows.split(threads * _PRODUCTS_PER_CALL // matrix.numel() + 1):
        _cpu.multiply_rows(
            table=buffer(table),
            matrix=buffer(matrix),
            rows=buffer(some),
            instruction_set=instruction_set(),
            threads=threads,
        )


def _add_grams(totals: Tensor, table: Tensor, sign: float) -> None:
    _cpu.add_grams(
        totals=buffer(totals),
        table=buffer(table.contiguous()),
        sign=sign,
        instruction_set=instruction_set(),
        threads=torch.get_num_threads(),
    )
