"""Steps that the variants share as they reduce their problem to `lstsq`."""

from typing import Any

import torch
from numpy import broadcast_shapes
from torch import Tensor

from torchls._core.tensor_checks import refuse
from torchls.errors import RankError, TorchlsError
from torchls.solvers._folding import Folding
from torchls.solvers._inputs import Columns, unmistakable
from torchls.solvers._lstsq import lstsq
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult, direct_result
from torchls.solvers._system import System


def solve_columns(A: Tensor, b: Tensor, **options: Any) -> LstsqResult:
    """`lstsq` for a b that is known to be a matrix, whatever its shape suggests."""
    return lstsq(A, unmistakable(b, A), **options)


def full_rank_system(A: Tensor, check: bool, cause: str, remedy: str) -> System:
    """A, factored, if its columns are independent. Unchecked, other members will give NaN."""
    if A.shape[-2] < A.shape[-1]:
        raise RankError(f"{cause}; {remedy}")
    system = Options("auto" if check else "qr", check=check).system(A, None, A)
    if check:
        refuse(system.factors.rank[..., 0, 0] < A.shape[-1], RankError, cause, remedy)
    return system


def solve_triangle(triangle: Tensor, columns: Tensor, *, upper: bool) -> Tensor:
    """`torch.linalg.solve_triangular`, but a shared triangle is not copied for each member."""
    batch = broadcast_shapes(triangle.shape[:-2], columns.shape[:-2])
    folding = Folding(triangle.shape[:-2], batch, columns.shape[-1])
    return folding.unfold(
        torch.linalg.solve_triangular(triangle, folding.fold(columns), upper=upper)
    )


def screened(
    value: Tensor, bad: Tensor, check: bool, error: type[TorchlsError], cause: str, remedy: str
) -> Tensor:
    """Raise for the `bad` (*) members of `value` (*, p, k). Unchecked, fill them with NaN."""
    if check:
        refuse(bad, error, cause, remedy)
        return value
    return torch.where(bad[..., None, None], torch.nan, value)


def finish(solution: Tensor, b: Columns, rank: Tensor | None = None) -> LstsqResult:
    """The result for `solution` (*, p, k), shaped as b was. The rank is p unless given."""
    if rank is None:
        rank = torch.full((), solution.shape[-2], device=solution.device)
    return direct_result(b.shaped_alike(solution), rank.expand(solution.shape[:-2]).clone())
