"""Row solves on any backend."""

import functools
import importlib
from types import ModuleType
from typing import Protocol

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.kernels.backends import has_native
from torchls.kernels.rows.problem import Outcome, RowProblem, Unknowns
from torchls.kernels.rows.singular import solve_singular_rows


class RowSolver(Protocol):
    """Sparse rows, laid out for one backend. `on_<backend>.py` has one as `Solver`."""

    rows: SparseRows

    def __init__(
        self, rows: SparseRows, device: torch.device, dtype: torch.dtype, work_bytes: int | None
    ) -> None:
        """Take rows that are on the CPU. `work_bytes` bounds the temporary memory of a solve."""

    @staticmethod
    def arrange(problem: RowProblem) -> RowProblem:
        """The problem as `solve` takes it. This is done once for all blocks of a matrix."""

    def solve(self, problem: RowProblem, unknowns: Unknowns) -> Outcome:
        """Overwrite the unknowns, without waiting for the device."""


def solver_class(backend: str) -> type[RowSolver]:
    return _backend(backend).Solver


@functools.cache
def _backend(name: str) -> ModuleType:
    return importlib.import_module(f"torchls.kernels.rows.on_{name}")


def solve_rows(backend: str, rows: SparseRows, problem: RowProblem, unknowns: Unknowns) -> Tensor:
    """Overwrite the unknowns of rows that are solved just once. Returns their squared errors."""
    solver = solver_class(backend)(rows, problem.fixed.device, problem.fixed.dtype, None)
    return finish(solver.rows, problem, unknowns, solver.solve(solver.arrange(problem), unknowns))


def solve_one_row(rows: SparseRows, problem: RowProblem) -> Unknowns | None:
    """The quick way for one request: a plain row, solved exactly on the CPU. Otherwise None."""
    is_plain = rows.weights is None and problem.column_weights is None and not problem.cg_steps
    is_native = problem.fixed.is_cpu and has_native()
    if is_plain and is_native and problem.penalized and rows.offsets.shape[0] == 2:
        return _backend("native").solve_one_row(rows, problem)
    return None


def finish(rows: SparseRows, problem: RowProblem, unknowns: Unknowns, outcome: Outcome) -> Tensor:
    """Solve what Cholesky's method could not, and return each row's squared error."""
    unsolved = outcome.unsolved
    if not problem.penalized and problem.shared_gram is None:
        lengths = rows.offsets.diff().to(unsolved.device)
        unsolved = unsolved | ((lengths > 0) & (lengths <= problem.fixed.shape[1]))
    if unsolved.any():
        solve_singular_rows(rows, problem, unknowns, unsolved.nonzero().flatten(), outcome.errors)
    return outcome.errors
