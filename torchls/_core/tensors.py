"""Small steps on tensors, on any device."""

import torch
from torch import Tensor


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def leading(rank: Tensor, size: int) -> Tensor:
    """A mask (*, size) of each member's first `rank` places."""
    return torch.arange(size, device=rank.device) < rank.unsqueeze(-1)


def take_columns(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix[:, columns]` for each batch member."""
    return matrix.gather(-1, columns.unsqueeze(-2).expand(*matrix.shape[:-1], columns.shape[-1]))


def with_positive_diagonal(Q: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """The same product QR, with signs moved so that no diagonal entry of R is negative."""
    negative = diagonal(R) < 0
    negative = torch.nn.functional.pad(negative, (0, R.shape[-2] - negative.shape[-1]))
    return torch.where(negative.unsqueeze(-2), -Q, Q), torch.where(negative.unsqueeze(-1), -R, R)


def all_finite(values: Tensor) -> bool:
    """Unlike `isfinite().all()`, this makes no copy: NaN and infinity show in the extremes."""
    return values.numel() == 0 or bool(torch.stack(values.aminmax()).isfinite().all())


def take_known(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, with zeros where the row is -1."""
    rows = rows.to(table.device)
    unknown = (rows < 0).view(-1, *[1] * (table.dim() - 1))
    return table.index_select(0, rows.clamp(min=0)).masked_fill_(unknown, 0)


def padded(table: Tensor, length: int) -> Tensor:
    """With rows of zeros added, up to `length`."""
    return torch.cat([table, table.new_zeros(length - len(table), *table.shape[1:])])
