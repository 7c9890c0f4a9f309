"""The normal equations of a block of rows, in batched tensors."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchls._core.products import batched_product
from torchls._core.sparse_rows import SparseRows
from torchls.kernels.rows.blocks import Block, Piece
from torchls.kernels.rows.problem import RowProblem, Unknowns


@dataclass
class System:
    """Each matrix is the sum of `diagonal`, `gram`, and the Gram matrix of the `piece`, which CG
    never has to form. Without a bias, `factor_sum` and `inverse_bias_pivot` are zero."""

    gram: Tensor | None  # [rank, rank] or [rows, rank, rank]
    piece: Piece | None
    penalty: Tensor  # [rows, 1]
    diagonal: Tensor  # the penalty, plus a diagonal shared Gram matrix
    weight_sum: Tensor  # [rows]
    inverse_bias_pivot: Tensor  # [rows]
    factor_sum: Tensor  # [rows, rank], weighted
    factor_pull: Tensor  # [rows, rank]: the right-hand side
    bias_pull: Tensor  # [rows]
    error_at_zero: Tensor  # [rows]

    @classmethod
    def build(cls, rows: SparseRows, problem: RowProblem, unknowns: Unknowns, block: Block) -> Self:
        penalty, shared = block.penalties(rows, problem).unsqueeze(1), problem.shared_gram
        system = cls(
            None if problem.diagonal else shared,
            None,
            penalty,
            penalty + shared if shared is not None and problem.diagonal else penalty,
            *penalty.new_zeros(2, len(penalty)),
            *penalty.new_zeros(2, len(penalty), problem.fixed.shape[1]),
            *penalty.new_zeros(2, len(penalty)),
        )
        for piece in block.pieces(rows, problem, unknowns):
            system.factor_pull += combine(piece.pulls, piece.factors)
            system.error_at_zero += piece.error_at_zero
            if unknowns.biases is not None:
                system._add_to_bias(piece, block)
            if problem.cg_steps and block.longest <= block.piece_length:
                system.piece = piece
            else:
                gram = batched_product(piece.factors.mT, piece.weigh(piece.factors))
                system.gram = gram if system.gram is None else gram.add_(system.gram)
        if unknowns.biases is not None:
            pivot = system.weight_sum + problem.bias_penalty
            system.inverse_bias_pivot = torch.where(pivot > 0, pivot.reciprocal(), 0)
        return system

    def multiply(self, x: Tensor) -> Tensor:
        """By the matrix that is left once the bias is eliminated."""
        bias = dot(self.factor_sum, x) * self.inverse_bias_pivot
        product = self.diagonal * x - bias.unsqueeze(1) * self.factor_sum
        if self.gram is not None:
            product += combine(x, self.gram)
        if self.piece is not None:
            fitted = combine(x, self.piece.factors.mT).unsqueeze(2)
            product += combine(self.piece.weigh(fitted).squeeze(2), self.piece.factors)
        return product

    def matrix(self, pivot_floor: float) -> tuple[Tensor, Tensor]:
        """That matrix, and the least that its pivots may be."""
        assert self.gram is not None and self.piece is None
        scaled_sum = self.factor_sum * self.inverse_bias_pivot.unsqueeze(1)
        matrix = self.gram.addcmul(scaled_sum.unsqueeze(2), self.factor_sum.unsqueeze(1), value=-1)
        matrix.diagonal(dim1=1, dim2=2).add_(self.diagonal)
        return matrix, pivot_floor * (self.gram.diagonal(dim1=1, dim2=2) + self.diagonal)

    def inverse_diagonal(self) -> Tensor:
        return self.diagonal.clamp_min(torch.finfo(self.diagonal.dtype).tiny).reciprocal()

    def _add_to_bias(self, piece: Piece, block: Block) -> None:
        self.factor_sum += piece.weigh(piece.factors).sum(1)
        self.bias_pull += piece.pulls.sum(1)
        if piece.weights is None:
            self.weight_sum.copy_(block.lengths)
        else:
            self.weight_sum += piece.weights.sum(1)


def cholesky(
    matrix: Tensor, floors: Tensor, right_side: Tensor, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The solutions, and which of them failed for a pivot that was not above its floor."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    failed = (info != 0) | ~(lower.diagonal(dim1=1, dim2=2).square() > floors).all(1)
    y = torch.linalg.solve_triangular(lower, right_side.unsqueeze(2), upper=False)
    y = y if noise is None else y + noise.unsqueeze(2)
    return torch.linalg.solve_triangular(lower.mT, y, upper=True).squeeze(2), failed


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)


def combine(amounts: Tensor, matrices: Tensor) -> Tensor:
    """For each row of amounts, that combination of its matrix's rows."""
    return batched_product(amounts.unsqueeze(1), matrices).squeeze(1)
