"""Total and data least squares, which allow for errors in A."""

import torch
from torch import Tensor
from torch.linalg import inv_ex, matrix_norm

from torchls._core.autodiff import full_precision, untracked
from torchls._core.tensor_checks import broadcast_batch, screened
from torchls._core.tensors import concatenate
from torchls.errors import NoSolutionError, ShapeError
from torchls.solvers._inputs import as_scalars, dense_problem
from torchls.solvers._methods.svd import thin_svd
from torchls.solvers._methods.truncation import trailing_projector
from torchls.solvers._result import LstsqResult
from torchls.solvers._system.conditioning import default_cutoff
from torchls.solvers._variants.reduction import finish, full_rank_system


@full_precision
def total_lstsq(
    A: Tensor, b: Tensor, scale: float | Tensor = 1.0, *, check: bool = True
) -> LstsqResult:
    """The x with (A + E) x = b + f for the least Frobenius norm of [E, scale * f].

    The columns of a matrix b share one correction E, so they are not solved one by one.
    Derivatives are exact to second order.

    Args:
        A: (*, n, p), with n > p.
        b: (*, n) or (*, n, k), read as by `lstsq`.
        scale: above 0; a number or a tensor (*). It is the ratio of the noise in A to that in b:
            towards 0 the solution is that of `lstsq`, towards infinity that of `data_lstsq`.
        check: refuse bad values.

    Raises:
        NoSolutionError: if there is no solution, or no unique one.
    """
    A, columns = dense_problem(A, b, check)
    rows, unknowns = A.shape[-2:]
    if not 0 < unknowns < rows:
        raise ShapeError(
            f"total least squares needs n > p > 0, but A is {rows} x {unknowns}; use lstsq"
        )
    scale = as_scalars("scale", scale, A, check, positive=True)
    broadcast_batch(scale=scale.shape[:-2], b=columns.matrix.shape[:-2])
    joined = concatenate([A, scale * columns.matrix], -1)
    values, basis = _smallest_directions(joined, columns.matrix.shape[-1])
    x = -basis[..., :unknowns, :] @ inv_ex(basis[..., unknowns:, :]).inverse / scale

    gaps = _singular_values(A)[..., -1:] - values[..., unknowns : unknowns + 1]
    bad = (gaps <= default_cutoff(joined) * values[..., :1]).any(-1)
    cause = (
        "total least squares has no unique solution: A's smallest singular value is not clearly "
        "above that of [A, b]"
    )
    remedy = "drop nearly dependent columns, lower scale, or use lstsq"
    return finish(screened(x, bad, check, NoSolutionError, cause, remedy), columns)


@full_precision
def data_lstsq(A: Tensor, b: Tensor, *, check: bool = True) -> LstsqResult:
    """The x with (A + E) x = b for the least Frobenius norm of E: all error is in A.

    For a vector b, x minimises |Ax - b| / |x|. The columns of a matrix b share one correction E.
    Derivatives are exact to second order.

    Args:
        A: (*, n, p), with n >= p.
        b: (*, n) or (*, n, k) with k <= p independent columns, read as by `lstsq`.
        check: refuse bad values.

    Raises:
        NoSolutionError: if there is no solution, or no unique one.
        RankError: if b is zero, or its columns are dependent.
    """
    A, columns = dense_problem(A, b, check)
    b, count, (rows, unknowns) = columns.matrix, columns.matrix.shape[-1], A.shape[-2:]
    if not 0 < count <= unknowns <= rows:
        raise ShapeError(
            f"data least squares needs n >= p >= k > 0, but A is {rows} x {unknowns} and b has "
            f"{count} columns; use lstsq"
        )
    refusal = "b is zero, or its columns are dependent", "solve for the others alone"
    off_b, along_b = full_rank_system(b, check, *refusal).solve(A)[:2]
    values, basis = _smallest_directions(off_b, count)
    x = basis @ inv_ex(along_b @ basis).inverse

    # Rounding turns the basis by about noise / gap, which must not be all that it shares with b.
    size = matrix_norm(A.detach())
    gap = values[..., -count - 1] - values[..., -count] if count < unknowns else size
    shared = _singular_values(b @ (along_b @ basis))[..., -1]
    bad = (gap / size) * (shared / size) <= default_cutoff(A)
    cause = "data least squares has no unique solution: b does not single out a direction of A"
    remedy = "drop nearly dependent columns, or use lstsq"
    return finish(screened(x, bad | (size == 0), check, NoSolutionError, cause, remedy), columns)


def _smallest_directions(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """All singular values, and a differentiable basis of the last `count` right vectors' span."""
    rows, columns = matrix.shape[-2:]
    if rows < columns:
        matrix = torch.nn.functional.pad(matrix, (0, 0, 0, columns - rows))
    _, values, V = untracked(thin_svd, matrix)
    kept = torch.arange(columns, device=matrix.device) < columns - count
    return values, V @ trailing_projector(matrix, values, V, kept)[..., columns - count :]


def _singular_values(matrix: Tensor) -> Tensor:
    return torch.linalg.svdvals(matrix.detach().nan_to_num(0, 0, 0))
