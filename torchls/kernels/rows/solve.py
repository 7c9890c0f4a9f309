"""Row solves on any backend."""

import importlib
from typing import Any, Protocol

import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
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
    return importlib.import_module(f"torchls.kernels.rows.on_{backend}").Solver


def solve_rows(backend: str, rows: SparseRows, problem: RowProblem, unknowns: Unknowns) -> Tensor:
    """Overwrite the unknowns of rows that are solved just once. Returns their squared errors."""
    solver = solver_class(backend)(rows, problem.fixed.device, problem.fixed.dtype, None)
    return finish(solver.rows, problem, unknowns, solver.solve(solver.arrange(problem), unknowns))


def ready_solver(problem: RowProblem) -> Any:
    """An `on_native.ReadySolver`, or None where rows may be singular for lack of a penalty."""
    native = importlib.import_module("torchls.kernels.rows.on_native")
    return native.ReadySolver(problem) if problem.penalized else None


def finish(rows: SparseRows, problem: RowProblem, unknowns: Unknowns, outcome: Outcome) -> Tensor:
    """Solve what Cholesky's method could not, and return each row's squared error."""
    unsolved = outcome.unsolved
    if not problem.penalized and problem.shared_gram is None:
        lengths = rows.offsets.diff().to(unsolved.device)
        unsolved = unsolved | ((lengths > 0) & (lengths <= problem.fixed.shape[1]))
    if unsolved.any():
        solve_singular_rows(rows, problem, unknowns, unsolved.nonzero().flatten(), outcome.errors)
    return outcome.errors
