"""Matrix equations with a known factor on the right."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import check_matrices
from torchls.errors import ShapeError
from torchls.solvers._inputs import promote
from torchls.solvers._result import LstsqResult, direct_result
from torchls.solvers._variants.reduction import solve_columns


@full_precision
def two_sided_lstsq(
    A: Tensor | None, b: Tensor, C: Tensor, *, method: str = "auto", check: bool = True
) -> LstsqResult:
    """The X (*, p, q) of least norm that minimises the Frobenius norm of `A @ X @ C - b`.

    Both factors may have any rank. The result's rank is that of the whole linear map: the product
    of theirs.

    Args:
        A: (*, n, p), or None for the right-sided problem `X @ C - b`.
        b: (*, n, k), always a matrix.
        C: (*, q, k).
        method: one of `lstsq`'s, used on each side.
        check: refuse bad values.
    """
    A, b, C = promote(A=A, b=b, C=C)
    check_matrices(check, **({} if A is None else {"A": A}), b=b, C=C)
    if C.shape[-1] != b.shape[-1]:
        raise ShapeError(f"C has {C.shape[-1]} columns, but b has {b.shape[-1]}; they must agree")

    if A is None:
        left = direct_result(b, torch.full((), b.shape[-2], device=b.device))
    else:
        left = solve_columns(A, b, method=method, check=check)
    right = solve_columns(C.mT, left.solution.mT, method=method, check=check)
    rank = (right.rank * left.rank).where(right.rank >= 0, -1)  # -1, for unknown, stays
    converged, steps = left.converged & right.converged, left.steps + right.steps
    return LstsqResult(right.solution.mT, rank, converged, steps)
