"""Minimum-norm solutions, in float64, for the rows that Cholesky's method leaves unsolved."""

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.errors import DivergenceError
from torchls.kernels.rows.blocks import Block, RowsByLength
from torchls.kernels.rows.problem import RowProblem, Unknowns

# cuSOLVER's batched `eigh` takes a large workspace for each matrix, and refuses large batches.
_MOST_ROWS = 1024
_WORK_BYTES = 128 << 20


def solve_singular_rows(
    rows: SparseRows, problem: RowProblem, unknowns: Unknowns, numbers: Tensor, errors: Tensor
) -> None:
    """Overwrite the unknowns and errors of the rows with these numbers."""
    factors, biases, centers, noise, _ = unknowns
    rank, dtype = factors.shape[1], factors.dtype
    # Directions that the factors' own rounding could account for count as null.
    cutoff = max((rank * torch.finfo(dtype).eps) ** 2, 8 * rank * torch.finfo(torch.float64).eps)
    problem = problem.double()
    by_length = RowsByLength(rows.offsets, factors.device, numbers.cpu())
    for block in by_length.blocks(problem.fixed, _WORK_BYTES, _MOST_ROWS):
        gram, right_side, error_at_zero = _normal_equations(
            rows, problem, block, biases is not None
        )
        penalties = problem.penalty + problem.penalty_per_entry * block.lengths.double()
        penalties = penalties.unsqueeze(1).repeat(1, 1 + rank)
        penalties[:, 0] = 0 if biases is None else problem.bias_penalty
        matrix = gram + torch.diag_embed(penalties)
        if not matrix.isfinite().all():
            raise DivergenceError("the factors overflowed; standardize the ratings or use float64")
        eigenvalues, basis = torch.linalg.eigh(matrix)
        inverses = torch.where(eigenvalues > cutoff * eigenvalues[:, -1:], 1 / eigenvalues, 0)
        pull = 0 if centers is None else (penalties * centers[block.numbers]).unsqueeze(2)
        coordinates = (basis.mT @ (right_side + pull)) * inverses.unsqueeze(2)
        if noise is not None:
            coordinates += (inverses.sqrt() * noise[block.numbers]).unsqueeze(2)
        solution = basis @ coordinates
        gain = (solution * (2 * right_side - gram @ solution)).sum((1, 2))
        errors[block.numbers] = (error_at_zero - gain).to(dtype)
        factors[block.numbers] = solution[:, 1:, 0].to(dtype)
        if biases is not None:
            biases[block.numbers] = solution[:, 0, 0].to(dtype)


def _normal_equations(
    rows: SparseRows, problem: RowProblem, block: Block, with_bias: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Gram matrix, right-hand side and error at zero for (bias, factor), without penalties."""
    count, size = len(block.numbers), 1 + problem.fixed.shape[1]
    gram = problem.fixed.new_zeros(count, size, size)
    right_side = problem.fixed.new_zeros(count, size, 1)
    error_at_zero = problem.fixed.new_zeros(count)
    if problem.shared_gram is not None:
        gram[:, 1:, 1:] = problem.shared_gram
    for piece in block.pieces(rows, problem):
        # Padding has no pull, but would add to the bias's diagonal entry: that is set below.
        design = torch.nn.functional.pad(piece.factors, (1, 0), value=float(with_bias))
        gram += design.mT @ piece.weigh(design)
        right_side += design.mT @ piece.pulls.unsqueeze(2)
        error_at_zero += piece.error_at_zero()
    gram[:, 0, 0] = block.lengths * with_bias
    return gram, right_side, error_at_zero
