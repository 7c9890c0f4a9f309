"""Products of pairs in plain torch, for any device."""

import torch
from torch import Tensor

# Factor entries gathered at a time: what a CPU's cache holds, or enough to keep a GPU busy.
_CPU_BLOCK, _DEVICE_BLOCK = 2**18, 2**25


def multiply(
    users: Tensor, items: Tensor, user_rows: Tensor, item_rows: Tensor, out: Tensor
) -> None:
    step = (_CPU_BLOCK if users.is_cpu else _DEVICE_BLOCK) // users.shape[1]
    whole = out, user_rows, item_rows
    blocks = zip(*(each.split(step) for each in whole), strict=True) if len(out) > step else [whole]
    for own, left, right in blocks:
        torch.sum(users.index_select(0, left).mul_(items.index_select(0, right)), dim=1, out=own)
