"""Small steps on triangular factors that several factorizations share."""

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
