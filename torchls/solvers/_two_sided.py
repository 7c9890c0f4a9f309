"""Matrix equations with a known factor on the right."""

from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import broadcast_batch, check_finite, check_matrix
from torchls.errors import ShapeError
from torchls.solvers._inputs import promote
from torchls.solvers._reduction import solve_columns
from torchls.solvers._result import LstsqResult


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
    given = {"b": b, "C": C} if A is None else {"A": A, "b": b, "C": C}
    for name, matrix in given.items():
        check_matrix(name, matrix)
        if check:
            check_finite(name, matrix)
    broadcast_batch(**{name: matrix.shape[:-2] for name, matrix in given.items()})
    if C.shape[-1] != b.shape[-1]:
        raise ShapeError(f"C has {C.shape[-1]} columns, but b has {b.shape[-1]}; they must agree")

    left = None if A is None else solve_columns(A, b, method=method, check=check)
    target = b if left is None else left.solution
    right = solve_columns(C.mT, target.mT, method=method, check=check)
    if left is None:
        return right._replace(solution=right.solution.mT, rank=_times(right.rank, b.shape[-2]))
    return LstsqResult(
        solution=right.solution.mT,
        rank=_times(right.rank, left.rank),
        converged=left.converged & right.converged,
        steps=left.steps + right.steps,
    )


def _times(rank: Tensor, other: Tensor | int) -> Tensor:
    """The product of two ranks; -1, for unknown, stays."""
    return (rank * other).where(rank >= 0, -1)
