"""Least squares under linear equality constraints."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import broadcast_batch, check_shape, screened
from torchls._core.tensors import column_scales, concatenate, identity, largest_entries
from torchls.errors import InputError, NoSolutionError
from torchls.solvers._inputs import companion_columns, dense_problem, unmistakable, weighted_rows
from torchls.solvers._lstsq import factorize
from torchls.solvers._result import LstsqResult
from torchls.solvers._variants.reduction import finish, full_rank_system

_NOT_UNIQUE = "A and the restriction leave x undetermined", "add rows to A, or restrict x further"


@full_precision
def restricted_lstsq(
    A: Tensor,
    b: Tensor,
    C: Tensor | None = None,
    d: Tensor | None = None,
    *,
    basis: Tensor | None = None,
    offset: Tensor | None = None,
    weights: Tensor | None = None,
    check: bool = True,
) -> LstsqResult:
    """Minimise |Ax - b| subject to Cx = d, or over the points x = offset + basis @ z.

    A may lack rank and constraints may repeat, so long as x is unique. The result's rank is p.

    Args:
        A: (*, n, p).
        b: (*, n) or (*, n, k), read as by `lstsq`.
        C: (*, m, p).
        d: (*, m) or (*, m, k). Default: zeros.
        basis: (*, p, m) with independent columns, to pass in place of C.
        offset: (*, p) or (*, p, k). Default: zeros.
        weights: (*, n), as for `lstsq`, except that a weight of 0 gets a gradient of 0.
        check: refuse bad values.

    Raises:
        NoSolutionError: if the constraints contradict each other.
        RankError: if x is not unique.
    """
    by_equations, by_span = C is not None or d is not None, basis is not None or offset is not None
    if by_equations == by_span or (C is None and basis is None):
        raise InputError("pass either C (and d), or basis (and offset)")
    A, columns, C, basis = dense_problem(A, b, check, C=C, basis=basis)
    b, unknowns = columns.matrix, A.shape[-1]
    if weights is not None:
        A, b = weighted_rows(A, b, weights, check)

    if C is not None:
        check_shape("C", C, C.shape[-2], unknowns)
        d = companion_columns("d", d, C, columns, check)
        broadcast_batch(A=A.shape[:-2], C=C.shape[:-2], d=d.shape[:-2])
        return finish(_under_equations(A, b, C, d, check), columns)
    assert basis is not None
    check_shape("basis", basis, unknowns, basis.shape[-1])
    offset = companion_columns("offset", offset, basis, columns, check)
    broadcast_batch(A=A.shape[:-2], basis=basis.shape[:-2], offset=offset.shape[:-2])
    z = full_rank_system(A @ basis, check, *_NOT_UNIQUE).solve(b - A @ offset).x
    return finish(offset + basis @ z, columns)


def best_among_fits(
    A: Tensor, b: Tensor, C: Tensor, d: Tensor, check: bool, refusal: tuple[str, str]
) -> tuple[Tensor, Tensor]:
    """Of the minimisers of |Cx - d|, the one with the least |Ax - b|; and the rank of C.

    A null basis of C has no fixed shape and no derivative, but the projector on it has both.
    """
    scales = column_scales(A.detach())
    A, C = A / scales, C / scales
    factored = factorize(C, method="auto" if check else "cod", check=check)
    start = factored.solve(unmistakable(d, C)).solution
    fixed = factored.solve(C).solution
    free = identity(A.shape[-1], A) - fixed
    # The rows `fixed` hold the step at zero in the directions that C determines.
    system = full_rank_system(concatenate([A @ free, fixed], -2), check, *refusal)
    step = system.solve(torch.nn.functional.pad(b - A @ start, (0, 0, 0, A.shape[-1]))).x
    return (start + free @ step) / scales.mT, factored.rank


def _under_equations(A: Tensor, b: Tensor, C: Tensor, d: Tensor, check: bool) -> Tensor:
    scales = column_scales(A.detach())
    sizes = largest_entries(C.detach() / scales, -1)
    C, d = C / sizes, d / sizes
    x, rank = best_among_fits(A, b, C, d, check, _NOT_UNIQUE)
    tolerance = torch.finfo(A.dtype).eps ** 0.5 * vector_norm(x * scales.mT, dim=-2, keepdim=True)
    missed = ((C @ x - d).abs() > tolerance).flatten(-2).any(-1) & (rank < C.shape[-2])
    cause = "the constraints Cx = d contradict each other"
    return screened(x, missed, check, NoSolutionError, cause, "drop or correct some of them")
