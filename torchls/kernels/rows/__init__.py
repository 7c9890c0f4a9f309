"""A small ridge problem for each row of a sparse matrix."""

from torchls.kernels.rows.problem import RowProblem, Unknowns
from torchls.kernels.rows.solve import RowSolver, finish, ready_solver, solve_rows, solver_class

__all__ = [
    "RowProblem",
    "RowSolver",
    "Unknowns",
    "finish",
    "ready_solver",
    "solve_rows",
    "solver_class",
]
