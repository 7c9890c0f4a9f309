"""Row solves in batched tensor operations: the reference, and the path for any device.

As in the native backend, the bias is eliminated first, which leaves a system for the factor.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.rows.blocks import Block, Piece, RowsByLength
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns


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
        factors, biases = unknowns.factors, unknowns.biases
        errors = factors.new_zeros(len(factors))
        unsolved = factors.new_zeros(len(factors), dtype=torch.bool)
        for block in self._by_length.blocks(problem.fixed, self._work_bytes):
            numbers = block.numbers
            if block.longest == 0 and unknowns.noise is None:
                factors.index_fill_(0, numbers, 0)
                if biases is not None:
                    biases.index_fill_(0, numbers, 0)
                continue
            system = _System.build(self.rows, problem, block, with_bias=biases is not None)
            x, bias, outcome = _solve_block(system, problem, unknowns, numbers)
            factors.index_copy_(0, numbers, x)
            if biases is not None:
                biases.index_copy_(0, numbers, bias)
            errors.index_copy_(0, numbers, outcome.errors)
            unsolved.index_copy_(0, numbers, outcome.unsolved)
        return Outcome(errors, unsolved)


@dataclass
class _System:
    """The normal equations of a block's rows.

    Their Gram matrices are `gram` plus those of the `piece`, which CG never has to form. Without
    a bias, `factor_sum` and `inverse_bias_pivot` are zero.
    """

    gram: Tensor | None  # [rank, rank] or [rows, rank, rank]
    piece: Piece | None
    penalty: Tensor  # [rows, 1]
    inverse_bias_pivot: Tensor  # [rows]
    factor_sum: Tensor  # [rows, rank]
    factor_pull: Tensor  # [rows, rank]: the right-hand side
    bias_pull: Tensor  # [rows]
    error_at_zero: Tensor  # [rows]

    @classmethod
    def build(
        cls, rows: SparseRows, problem: RowProblem, block: Block, with_bias: bool
    ) -> "_System":
        lengths = block.lengths.to(problem.fixed.dtype)
        shape = len(lengths), problem.fixed.shape[1]
        bias_pivot = lengths + (problem.bias_penalty if with_bias else torch.inf)
        system = cls(
            gram=problem.shared_gram,
            piece=None,
            penalty=(problem.penalty + problem.penalty_per_entry * lengths).unsqueeze(1),
            inverse_bias_pivot=bias_pivot.reciprocal(),
            factor_sum=lengths.new_zeros(shape),
            factor_pull=lengths.new_zeros(shape),
            bias_pull=torch.zeros_like(lengths),
            error_at_zero=torch.zeros_like(lengths),
        )
        for piece in block.pieces(rows, problem):
            system.factor_pull += _combine(piece.pulls, piece.factors)
            system.error_at_zero += piece.error_at_zero()
            if with_bias:
                system.factor_sum += piece.factors.sum(1)
                system.bias_pull += piece.pulls.sum(1)
            if problem.cg_steps and block.longest <= block.piece_length:
                system.piece = piece
            else:
                gram = piece.factors.mT @ piece.weigh(piece.factors)
                system.gram = gram if system.gram is None else gram.add_(system.gram)
        return system

    def multiply(self, x: Tensor) -> Tensor:
        """By the matrix that is left once the bias is eliminated."""
        bias = _dot(self.factor_sum, x) * self.inverse_bias_pivot
        product = self.penalty * x - bias.unsqueeze(1) * self.factor_sum
        if self.gram is not None:
            product += _combine(x, self.gram)
        if self.piece is not None:
            fitted = _combine(x, self.piece.factors.mT).unsqueeze(2)
            product += _combine(self.piece.weigh(fitted).squeeze(2), self.piece.factors)
        return product


def _solve_block(
    system: _System, problem: RowProblem, unknowns: Unknowns, numbers: Tensor
) -> tuple[Tensor, Tensor, Outcome]:
    """The factors and biases of these rows."""
    x = unknowns.factors.index_select(0, numbers)
    bias_center, center = _bias_and_factor(unknowns.centers, numbers, x)
    bias_noise, noise = _bias_and_factor(unknowns.noise, numbers, x)
    bias_pull = system.bias_pull + problem.bias_penalty * bias_center
    bias_at_zero = bias_pull * system.inverse_bias_pivot
    right_side = system.factor_pull + system.penalty * center
    right_side -= bias_at_zero.unsqueeze(1) * system.factor_sum

    if problem.cg_steps:
        x, residual = _conjugate_gradients(system, right_side, x, problem.cg_steps)
        failed = torch.zeros_like(numbers, dtype=torch.bool)
    else:
        solution, failed = _cholesky(system, right_side, noise, problem.pivot_floor)
        x = torch.where(failed.unsqueeze(1), x, solution)
        residual = right_side - system.multiply(x)
    bias_drop = _dot(system.factor_sum, x) * system.inverse_bias_pivot
    bias = bias_at_zero - bias_drop + bias_noise * system.inverse_bias_pivot.sqrt()

    # The objective is a quadratic that is known by now, so the errors need no pass over the rows.
    gain = _dot(x, right_side + residual + system.penalty * (x - 2 * center))
    errors = system.error_at_zero - gain
    if unknowns.biases is not None:
        errors += bias_noise.square() - bias_at_zero * bias_pull
        errors -= problem.bias_penalty * bias * (bias - 2 * bias_center)
    return x, bias, Outcome(errors, failed)


def _bias_and_factor(table: Tensor | None, numbers: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the other columns of these rows of a table; zeros without one."""
    if table is None:
        return like.new_zeros(1), like.new_zeros(1, 1)
    rows = table.index_select(0, numbers)
    return rows.select(1, 0), rows.narrow(1, 1, like.shape[1])


def _cholesky(
    system: _System, right_side: Tensor, noise: Tensor, pivot_floor: float
) -> tuple[Tensor, Tensor]:
    """The solutions, and which of them failed."""
    assert system.gram is not None
    scaled_sum = system.factor_sum * system.inverse_bias_pivot.unsqueeze(1)
    matrix = system.gram.addcmul(scaled_sum.unsqueeze(2), system.factor_sum.unsqueeze(1), value=-1)
    matrix.diagonal(dim1=1, dim2=2).add_(system.penalty)
    lower, info = torch.linalg.cholesky_ex(matrix)
    floors = pivot_floor * (system.gram.diagonal(dim1=1, dim2=2) + system.penalty)
    failed = (info != 0) | ~(lower.diagonal(dim1=1, dim2=2).square() > floors).all(1)
    y = torch.linalg.solve_triangular(lower, right_side.unsqueeze(2), upper=False)
    x = torch.linalg.solve_triangular(lower.mT, y + noise.unsqueeze(2), upper=True)
    return x.squeeze(2), failed


def _conjugate_gradients(
    system: _System, right_side: Tensor, x: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The improved solutions and their residuals. A row that has converged stands still."""
    direction = residual = right_side - system.multiply(x)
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
