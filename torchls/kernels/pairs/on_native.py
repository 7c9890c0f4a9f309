"""Products of pairs on the CPU, in C++."""

import torch
from torch import Tensor

import torchls.kernels.pairs._cpu as _cpu
from torchls.kernels.native.buffers import buffer


def multiply(
    users: Tensor, items: Tensor, user_rows: Tensor, item_rows: Tensor, out: Tensor
) -> None:
    _cpu.pair_products(
        users=buffer(users.contiguous()),
        items=buffer(items.contiguous()),
        user_rows=buffer(user_rows),
        item_rows=buffer(item_rows),
        products=buffer(out),
        threads=torch.get_num_threads(),
    )
