"""Sketches that sample rows."""

import torch
from torch import Tensor

from torchls._core.random import generator_for, uniforms
from torchls._core.tensor_checks import broadcast_batch, check_vectors, refuse
from torchls.errors import InputError
from torchls.linalg._orthogonal.subspaces import column_basis


class RowSample:
    """`size` rows drawn with replacement, row i scaled by 1/sqrt(size probabilities[i])."""

    def __init__(self, size: int, probabilities: Tensor, seed: int) -> None:
        self._rows = probabilities.shape[-1]
        # In float32 a running sum would stop growing long before the last of millions of rows.
        cumulative = probabilities.detach().double().cumsum(-1)
        draws = uniforms((size,), generator_for(seed, "rows")).to(cumulative.device)
        picks = torch.searchsorted(cumulative, draws * cumulative[..., -1:], right=True)
        picks = picks.clamp_max(self._rows - 1)
        self._scales = (size * probabilities.detach().gather(-1, picks)).rsqrt().unsqueeze(-1)
        self._picks = picks.unsqueeze(-1)

    def multiply(self, X: Tensor, transposed: bool) -> Tensor:
        """SX or S'X."""
        batch = broadcast_batch(sketch=self._picks.shape[:-2], operand=X.shape[:-2])
        picks = self._picks.to(X.device).expand(*batch, -1, X.shape[-1])
        scales = self._scales.to(X)
        if transposed:
            return X.new_zeros(*batch, self._rows, X.shape[-1]).scatter_add(-2, picks, X * scales)
        return X.expand(*batch, -1, -1).gather(-2, picks) * scales


def row_probabilities(A: Tensor, kind: str) -> Tensor:
    """The chance of each row of A under "uniform", "norm" or "leverage" sampling."""
    if kind == "uniform":
        return A.new_full(A.shape[-2:-1], 1 / A.shape[-2])
    return normalized(row_norms(column_basis(A.detach()) if kind == "leverage" else A).square())


def row_norms(A: Tensor) -> Tensor:
    """Relative to the largest, so that their squares and products stay in range."""
    norms = torch.linalg.vector_norm(A.detach(), dim=-1, dtype=torch.float64)
    return (norms / norms.amax(-1, keepdim=True)).nan_to_num(0.0).to(A.dtype)


def normalized(weights: Tensor) -> Tensor:
    """`weights` as a distribution; a uniform one if all are zero."""
    total = weights.sum(-1, keepdim=True)
    return torch.where(total > 0, weights / total, 1 / weights.shape[-1])


def check_distribution(probabilities: Tensor, A: Tensor, check: bool) -> None:
    check_vectors("A", A, check, probabilities=(probabilities, A.shape[-2]))
    if check:
        wrong_sum = (probabilities.sum(-1) - 1).abs() > torch.finfo(A.dtype).eps ** 0.4
        refuse(
            wrong_sum | (probabilities < 0).any(-1),
            InputError,
            "probabilities is not a distribution",
            "its entries must be nonnegative and sum to 1",
        )
