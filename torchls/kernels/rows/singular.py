"""Minimum-norm solutions, in float64, for the rows that Cholesky's method leaves unsolved."""

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.errors import DivergenceError
from torchls.kernels.rows.blocks import RowsByLength
from torchls.kernels.rows.nonnegative import solve_nonnegative
from torchls.kernels.rows.problem import RowProblem, Unknowns
from torchls.kernels.rows.system import System, combine, dot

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
    problem = problem.exact_in_float64()
    by_length = RowsByLength(rows.offsets, factors.device, numbers.cpu())
    for block in by_length.blocks(problem.fixed, _WORK_BYTES, _MOST_ROWS):
        system = System.build(rows, problem, unknowns, block)
        gram, right_side = _with_bias(system)
        penalties = system.penalty.repeat(1, 1 + rank)
        penalties[:, 0] = 0 if biases is None else problem.bias_penalty
        matrix = gram + torch.diag_embed(penalties)
        if not matrix.isfinite().all():
            raise DivergenceError("the factors overflowed; standardize the ratings or use float64")
        pulls = right_side if centers is None else right_side + penalties * centers[block.numbers]
        if problem.nonnegative:
            solution = _nonnegative(matrix, pulls, torch.finfo(dtype).eps)
        else:
            eigenvalues, basis = torch.linalg.eigh(matrix)
            inverses = torch.where(eigenvalues > cutoff * eigenvalues[:, -1:], 1 / eigenvalues, 0)
            coordinates = combine(pulls, basis) * inverses
            if noise is not None:
                coordinates += inverses.sqrt() * noise[block.numbers]
            solution = combine(coordinates, basis.mT)
        gain = dot(solution, 2 * right_side - combine(solution, gram))
        errors[block.numbers] = (system.error_at_zero - gain).to(dtype)
        factors[block.numbers] = solution[:, 1:].to(dtype)
        if biases is not None:
            biases[block.numbers] = solution[:, 0].to(dtype)


def _with_bias(system: System) -> tuple[Tensor, Tensor]:
    """Gram matrix and right-hand side for (bias, factor), without penalties."""
    assert system.gram is not None
    gram = torch.nn.functional.pad(system.gram, (1, 0, 1, 0))
    gram[:, 0, 0] = system.weight_sum
    gram[:, 0, 1:] = gram[:, 1:, 0] = system.factor_sum
    return gram, torch.column_stack([system.bias_pull, system.factor_pull])


def _nonnegative(matrix: Tensor, right_side: Tensor, epsilon: float) -> Tensor:
    """A ridge no larger than the factors' rounding stands in for the minimum norm."""
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal += (max(epsilon, 1e-11) * diagonal.amax(1, keepdim=True)).clamp_min(1e-100)
    ratio = matrix[:, 0, 1:] / matrix[:, 0, :1]
    reduced = matrix[:, 1:, 1:] - ratio.unsqueeze(2) * matrix[:, :1, 1:]
    pulls = right_side[:, 1:] - ratio * right_side[:, :1]
    x = solve_nonnegative(reduced, torch.zeros_like(pulls), pulls, pulls > 0)[0].clamp_min(0)
    return torch.column_stack([right_side[:, 0] / matrix[:, 0, 0] - dot(ratio, x), x])
