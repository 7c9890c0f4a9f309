"""Row solves in batched tensor operations: the reference, and the path for any device.

As in the native backend, the bias is eliminated first, which leaves a system for the factor.
"""

import torch
from torch import Tensor

from torchls._core.products import batched_product
from torchls._core.sparse_rows import SparseRows
from torchls.kernels.rows.blocks import Block, Piece, RowsByLength
from torchls.kernels.rows.nonnegative import solve_nonnegative
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns
from torchls.kernels.rows.system import System, cholesky, combine, dot


class Solver:
    def __init__(
        self, rows: SparseRows, device: torch.device, dtype: torch.dtype, work_bytes: int | None
    ) -> None:
        self.rows = rows.entries_on(device)
        self._by_length = RowsByLength(rows.offsets, device)
        self._work_bytes = work_bytes

    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        return problem

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        factors, biases = unknowns.factors, unknowns.biases
        errors = factors.new_zeros(len(factors))
        unsolved = factors.new_zeros(len(factors), dtype=torch.bool)
        for block in self._by_length.blocks(
            problem.fixed, self._work_bytes, cut=problem.exact_length
        ):
            numbers = block.numbers
            if block.longest == 0 and unknowns.centers is None:
                factors.index_fill_(0, numbers, 0)
                if biases is not None:
                    biases.index_fill_(0, numbers, 0)
                continue
            system = System.build(self.rows, problem, unknowns, block)
            x, bias, outcome = _solve_block(system, problem, unknowns, block)
            factors.index_copy_(0, numbers, x)
            if biases is not None:
                biases.index_copy_(0, numbers, bias)
            errors.index_copy_(0, numbers, outcome.errors)
            unsolved.index_copy_(0, numbers, outcome.unsolved)
        return Outcome(errors, unsolved)


def _solve_block(
    system: System, problem: RowProblem, unknowns: Unknowns, block: Block
) -> tuple[Tensor, Tensor, Outcome]:
    """The factors and biases of these rows."""
    numbers = block.numbers
    x = unknowns.factors.index_select(0, numbers)
    bias_center, center = _bias_and_factor(unknowns.centers, numbers, x)
    bias_noise, noise = _bias_and_factor(unknowns.noise, numbers, x)
    bias_pull = system.bias_pull + problem.bias_penalty * bias_center
    bias_at_zero = bias_pull * system.inverse_bias_pivot
    right_side = system.factor_pull + system.penalty * center
    right_side -= bias_at_zero.unsqueeze(1) * system.factor_sum

    if problem.cg_steps and not (problem.exact_length and block.longest <= problem.exact_length):
        x, residual = _conjugate_gradients(system, right_side, x, problem)
        failed = torch.zeros_like(numbers, dtype=torch.bool)
    else:
        floor = problem.pivot_floor
        if system.piece is not None:
            solution, failed = _dual(system, system.piece, center, floor)
        elif problem.nonnegative:
            solution, failed = solve_nonnegative(*system.matrix(floor), right_side, x > 0)
        else:
            solution, failed = cholesky(*system.matrix(floor), right_side, noise)
        x = torch.where(failed.unsqueeze(1), x, solution)
        residual = right_side - system.multiply(x)
    bias_drop = dot(system.factor_sum, x) * system.inverse_bias_pivot
    bias = bias_at_zero - bias_drop + bias_noise * system.inverse_bias_pivot.sqrt()

    # The objective is a quadratic that is known by now, so the errors need no pass over the rows.
    gain = dot(x, right_side + residual + system.penalty * (x - 2 * center))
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


def _dual(system: System, piece: Piece, center: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Exact solutions through a system with an unknown for each entry; see cpp/solve_dual.h."""
    assert piece.weights is not None
    inverses, roots = system.inverse_diagonal(), piece.weights.sqrt()
    without_entries = system.penalty * center * inverses
    rooted = piece.factors * roots.unsqueeze(2)
    scaled = rooted * inverses.unsqueeze(1)
    matrix = batched_product(scaled, rooted.mT)
    floors = floor * matrix.diagonal(dim1=1, dim2=2).add_(1)
    targets = piece.pulls / roots.clamp_min(torch.finfo(roots.dtype).tiny)
    y, failed = cholesky(matrix, floors, targets - combine(without_entries, rooted.mT))
    return without_entries + combine(y, scaled), failed


def _conjugate_gradients(
    system: System, right_side: Tensor, x: Tensor, problem: RowProblem
) -> tuple[Tensor, Tensor]:
    """The improved solutions and their residuals. A row that has converged stands still."""
    inverses = system.inverse_diagonal() if problem.diagonal else None
    residual = right_side - system.multiply(x)
    direction = residual if inverses is None else residual * inverses
    norm = dot(residual, direction)
    limits = torch.finfo(x.dtype)
    converged = (norm * limits.eps**2).clamp_min(limits.tiny)
    for _ in range(problem.cg_steps):
        product = system.multiply(direction)
        curvature = dot(direction, product)
        moving = (norm > converged) & (curvature > 0)
        step = torch.where(moving, norm / curvature, 0).unsqueeze(1)
        x = x + step * direction
        residual = residual - step * product
        descent = residual if inverses is None else residual * inverses
        previous, norm = norm, dot(residual, descent)
        direction = descent + torch.where(moving, norm / previous, 0).unsqueeze(1) * direction
    return x, residual
