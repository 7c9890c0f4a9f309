"""Row solves in batched tensor operations: the reference, and the path for any device.

As in the native backend, the bias is eliminated first, which leaves a system for the factor.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchls.kernels._blocks import Block, Piece, RowsByLength
from torchls.kernels._problem import Outcome, RowProblem, SparseRows, Unknowns


class Solver:
    def __init__(
        self, rows: SparseRows, device: torch.device, dtype: torch.dtype, work_bytes: int | None
    ) -> None:
        self.rows = SparseRows(
            rows.offsets,
            rows.columns.to(device, non_blocking=True),
            rows.values.to(device, non_blocking=True),
        )
        self._by_length = RowsByLength(rows.offsets, device)
        self._work_bytes = work_bytes

    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        return problem

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        factors, biases, noise = unknowns
        errors = factors.new_zeros(len(factors))
        unsolved = factors.new_zeros(len(factors), dtype=torch.bool)
        for block in self._by_length.blocks(problem.fixed, self._work_bytes):
            numbers = block.numbers
            if block.longest == 0 and noise is None:
                factors.index_fill_(0, numbers, 0)
                if biases is not None:
                    biases.index_fill_(0, numbers, 0)
                continue
            system = _System.build(self.rows, problem, block, with_bias=biases is not None)
            x = factors.index_select(0, numbers)
            bias_noise: Tensor | float = 0.0
            if problem.cg_steps:
                x, residual = _conjugate_gradients(system, x, problem.cg_steps)
            else:
                factor_noise = None
                if noise is not None:
                    bias_noise = noise.select(1, 0).index_select(0, numbers)
                    factor_noise = noise.narrow(1, 1, x.shape[1]).index_select(0, numbers)
                solution, failed = _cholesky(system, problem.pivot_floor, factor_noise)
                x = torch.where(failed.unsqueeze(1), x, solution)
                residual = system.right_side - system.multiply(x)
                unsolved.index_copy_(0, numbers, failed)
            factors.index_copy_(0, numbers, x)
            error = system.error_at_zero - _dot(x, system.right_side + residual + system.penalty * x)
            if biases is not None:
                bias = system.bias(x) + bias_noise * system.inverse_bias_pivot.sqrt()
                biases.index_copy_(0, numbers, bias)
                error = error + bias_noise**2 - problem.bias_penalty * bias.square()
            errors.index_copy_(0, numbers, error)
        return Outcome(errors, unsolved)


@dataclass
class _System:
    """The normal equations of a block's factors. Their matrix is

    gram + (the piece's weighted Gram matrix) + penalty I - inverse_bias_pivot factor_sum factor_sum'
    """

    gram: Tensor | None  # [rank, rank] or [rows, rank, rank]
    piece: Piece | None
    penalty: Tensor  # [rows, 1]
    right_side: Tensor  # [rows, rank]
    error_at_zero: Tensor  # [rows]
    factor_sum: Tensor | None  # [rows, rank]; None without a bias
    pull_sum: Tensor
    inverse_bias_pivot: Tensor

    @classmethod
    def build(
        cls, rows: SparseRows, problem: RowProblem, block: Block, with_bias: bool
    ) -> "_System":
        lengths = block.lengths.to(problem.fixed.dtype)
        system = cls(
            gram=problem.shared_gram,
            piece=None,
            penalty=(problem.penalty + problem.penalty_per_entry * lengths).unsqueeze(1),
            right_side=lengths.new_zeros(len(lengths), problem.fixed.shape[1]),
            error_at_zero=torch.zeros_like(lengths),
            factor_sum=None,
            pull_sum=torch.zeros_like(lengths),
            inverse_bias_pivot=(lengths + problem.bias_penalty).reciprocal(),
        )
        factor_sum = torch.zeros_like(system.right_side)
        for piece in block.pieces(rows, problem):
            system.right_side += _combine(piece.pulls, piece.factors)
            system.error_at_zero += piece.error_at_zero()
            if with_bias:
                factor_sum += piece.factors.sum(1)
                system.pull_sum += piece.pulls.sum(1)
            if problem.cg_steps and block.longest <= block.piece_length:
                system.piece = piece
            else:
                gram = piece.factors.mT @ piece.weigh(piece.factors)
                system.gram = gram if system.gram is None else gram.add_(system.gram)
        if with_bias:
            system.factor_sum = factor_sum
            bias = system.pull_sum * system.inverse_bias_pivot
            system.right_side -= bias.unsqueeze(1) * factor_sum
            system.error_at_zero -= bias * system.pull_sum
        return system

    def multiply(self, x: Tensor) -> Tensor:
        product = self.penalty * x
        if self.gram is not None:
            product += _combine(x, self.gram)
        if self.piece is not None:
            fitted = _combine(x, self.piece.factors.mT).unsqueeze(2)
            product += _combine(self.piece.weigh(fitted).squeeze(2), self.piece.factors)
        if self.factor_sum is not None:
            bias = _dot(self.factor_sum, x) * self.inverse_bias_pivot
            product -= bias.unsqueeze(1) * self.factor_sum
        return product

    def bias(self, x: Tensor) -> Tensor:
        assert self.factor_sum is not None
        return (self.pull_sum - _dot(self.factor_sum, x)) * self.inverse_bias_pivot


def _cholesky(system: _System, pivot_floor: float, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """The solutions, and which of them failed."""
    assert system.gram is not None
    matrix = system.gram.clone()
    diagonal = matrix.diagonal(dim1=1, dim2=2).add_(system.penalty)
    floors = pivot_floor * diagonal
    if system.factor_sum is not None:
        scaled = system.factor_sum * system.inverse_bias_pivot.unsqueeze(1)
        matrix.addcmul_(scaled.unsqueeze(2), system.factor_sum.unsqueeze(1), value=-1)
    lower, info = torch.linalg.cholesky_ex(matrix)
    failed = (info != 0) | ~(lower.diagonal(dim1=1, dim2=2).square() > floors).all(1)
    y = torch.linalg.solve_triangular(lower, system.right_side.unsqueeze(2), upper=False)
    if noise is not None:
        y = y + noise.unsqueeze(2)
    return torch.linalg.solve_triangular(lower.mT, y, upper=True).squeeze(2), failed


def _conjugate_gradients(system: _System, x: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The improved solutions and their residuals. A row that has converged stands still."""
    direction = residual = system.right_side - system.multiply(x)
    norm = _dot(residual, residual)
    limits = torch.finfo(x.dtype)
    converged = (norm * limits.eps**2).clamp_min(limits.tiny)
    for _ in range(steps):
        product = system.multiply(direction)
        curvature = _dot(direction, product)
        moving = (norm > converged) & (curvature > 0)
        step = torch.where(moving, norm / curvature, 0).unsqueeze(1)
        x = x + step * direction
        residual = residual - step * product
        previous, norm = norm, _dot(residual, residual)
        direction = residual + torch.where(moving, norm / previous, 0).unsqueeze(1) * direction
    return x, residual


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)


def _combine(amounts: Tensor, matrices: Tensor) -> Tensor:
    """For each row of amounts, that combination of its matrix's rows."""
    return (amounts.unsqueeze(1) @ matrices).squeeze(1)
