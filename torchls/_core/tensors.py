"""Small steps on tensors, on any device."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import broadcast_shapes
from torch import Tensor


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def sent_to(like: Tensor, array: np.ndarray) -> Tensor:
    """`like.new_tensor(array)`, without waiting for a GPU."""
    return torch.tensor(array, dtype=like.dtype, device="cpu").to(like.device, non_blocking=True)


def leading(rank: Tensor, size: int) -> Tensor:
    """A mask (*, size) of each member's first `rank` places."""
    return torch.arange(size, device=rank.device) < rank.unsqueeze(-1)


def concatenate(blocks: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat` of matrices whose batch dimensions broadcast."""
    batch = broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*batch, -1, -1) for block in blocks], dim)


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


def largest_entries(matrix: Tensor, dim: int) -> Tensor:
    """The largest magnitude along `dim`, as a divisor: 1 where all are zero."""
    if matrix.shape[dim] == 0:
        return matrix.sum(dim, keepdim=True) + 1
    largest = matrix.abs().amax(dim, keepdim=True)
    return largest.masked_fill(largest == 0, 1)


def column_lengths(matrix: Tensor) -> Tensor:
    """(*, 1, p), with no overflow or underflow."""
    largest = largest_entries(matrix, -2)
    return largest * torch.linalg.vector_norm(matrix / largest, dim=-2, keepdim=True)


def column_scales(matrix: Tensor) -> Tensor:
    """The lengths as divisors: 1 for a column of zeros."""
    lengths = column_lengths(matrix)
    return lengths.masked_fill(lengths == 0, 1)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Of each column with its partner, in shape (*, 1, k)."""
    return (first * second).sum(-2, keepdim=True)


def thin_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix @ columns`, for few columns: BLAS is quicker with the thin factor first."""
    return (columns.mT @ matrix.mT).mT if matrix.layout == torch.strided else matrix @ columns
