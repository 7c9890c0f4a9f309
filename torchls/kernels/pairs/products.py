"""In C++, or else in torch."""

import torch
from torch import Tensor

# Factor entries gathered at a time: what a CPU's cache holds, or enough to keep a GPU busy.
_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**25


def pair_products(
    users: Tensor, items: Tensor, user_rows: Tensor, item_rows: Tensor, *, native: bool = False
) -> Tensor:
    """[pairs], from two tables [rows, rank]. The native code takes int32 rows."""
    products = users.new_empty(len(user_rows))
    if native:
        import torchls.kernels.pairs._cpu as _cpu
        from torchls.kernels.native.buffers import buffer

        _cpu.pair_products(
            users=buffer(users.contiguous()),
            items=buffer(items.contiguous()),
            user_rows=buffer(user_rows),
            item_rows=buffer(item_rows),
            products=buffer(products),
            threads=torch.get_num_threads(),
        )
        return products
    step = (_CPU_BLOCK if users.is_cpu else _DEVICE_BLOCK) // users.shape[1]
    for out, left, right in zip(
        *(each.split(step) for each in (products, user_rows, item_rows)), strict=True
    ):
        torch.sum(users.index_select(0, left).mul_(items.index_select(0, right)), dim=1, out=out)
    return products
