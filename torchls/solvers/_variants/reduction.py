"""Steps that the variants share as they reduce their problem to `lstsq`."""

from typing import Any

import torch
from torch import Tensor

from torchls._core.tensor_checks import check_shape, checked_cholesky, refuse
from torchls.errors import RankError
from torchls.solvers._factorization import factor
from torchls.solvers._inputs import Columns, unmistakable
from torchls.solvers._lstsq import lstsq
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult, direct_result
from torchls.solvers._system import System
from torchls.solvers._system.conditioning import widened
from torchls.solvers._system.shared_matrix import SharedMatrix


def solve_columns(A: Tensor, b: Tensor, **options: Any) -> LstsqResult:
    """`lstsq` for a b that is known to be a matrix, whatever its shape suggests."""
    return lstsq(A, unmistakable(b, A), **options)


def full_rank_system(A: Tensor, check: bool, cause: str, remedy: str) -> System:
    """A, factored, if its columns are independent. Unchecked, other members will give NaN."""
    if A.shape[-2] < A.shape[-1]:
        raise RankError(f"{cause}; {remedy}")
    system = factor(A, None, Options("auto" if check else "qr", check=check, computed=True), A)
    if check:
        refuse(system.factors.rank[..., 0, 0] < A.shape[-1], RankError, cause, remedy)
    return system


def solve_triangle(triangle: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
    """`torch.linalg.solve_triangular`, but a shared triangle is not copied for each member."""
    shared = SharedMatrix(triangle.shape[:-2], columns)
    solved = torch.linalg.solve_triangular(triangle, shared.into_columns(columns), upper=upper)
    return shared.into_batch(solved)


def square_root(name: str, matrix: Tensor, size: int, check: bool) -> Tensor:
    """The lower Cholesky factor of `matrix` (*, size, size)."""
    check_shape(name, matrix, size, size)
    return checked_cholesky(name, matrix, check=check)


def whitened(A: Tensor, b: Tensor, covariance: Tensor, check: bool) -> tuple[Tensor, Tensor]:
    """A and the matrix b in units in which the errors are uncorrelated."""
    lower = square_root("covariance", covariance, A.shape[-2], check)
    # In float32 the rounding of these sums could hide a dependency among the columns.
    A, b = (solve_triangle(widened(lower), widened(part), upper=False) for part in (A, b))
    return A.to(lower.dtype), b.to(lower.dtype)


def finish(solution: Tensor, b: Columns, rank: Tensor | None = None) -> LstsqResult:
    """The result for `solution` (*, p, k), shaped as b was. The rank is p unless given."""
    if rank is None:
        rank = torch.full((), solution.shape[-2], device=solution.device)
    return direct_result(b.shaped_alike(solution), rank.expand(solution.shape[:-2]).clone())
