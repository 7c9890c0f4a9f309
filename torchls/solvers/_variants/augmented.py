"""Saddle-point systems, and the shortest solution of a consistent system."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import any_set, full_precision
from torchls._core.tensor_checks import check_shape, check_symmetric, refuse
from torchls._core.tensors import column_scales, diagonal, largest_entries
from torchls.errors import NotPositiveDefiniteError
from torchls.solvers._inputs import companion_columns, dense_problem
from torchls.solvers._result import LstsqResult
from torchls.solvers._system.conditioning import default_cutoff
from torchls.solvers._variants.reduction import (
    finish,
    full_rank_system,
    solve_triangle,
    square_root,
)

_DEPENDENT_COLUMNS = "A's columns are dependent, so the system is singular", "drop some of them"


class AugmentedResult(NamedTuple):
    """The two blocks of an augmented system's solution.

    Attributes:
        solution: x, of shape (*, p) or (*, p, k).
        residual: r, of shape (*, n) or (*, n, k); b - Ax if there is no covariance.
    """

    solution: Tensor
    residual: Tensor


@full_precision
def solve_augmented(
    A: Tensor, b: Tensor, c: Tensor, covariance: Tensor | None = None, *, check: bool = True
) -> AugmentedResult:
    """Solve `covariance @ r + A @ x = b` together with `A' @ r = c`.

    Without a covariance, x minimises |b - Ax|^2 / 2 + c'x, and r is the point nearest to b with
    A'r = c.

    Args:
        A: (*, n, p), with independent columns.
        b: (*, n) or (*, n, k), read as by `lstsq`.
        c: (*, p) or (*, p, k).
        covariance: (*, n, n), positive semidefinite, and definite on the null space of A'.
            Default: the identity.
        check: refuse bad values.
    """
    A, columns, covariance = dense_problem(A, b, check, covariance=covariance)
    b, c = columns.matrix, companion_columns("c", c, A.mT, columns, check)
    if covariance is None:
        r, x = full_rank_system(A, check, *_DEPENDENT_COLUMNS).solve(b, c)[:2]
    else:
        check_shape("covariance", covariance, A.shape[-2], A.shape[-2])
        # Adding A D (A'r - c) = 0 to the first equation makes a singular covariance definite.
        shifted = A * _shift(covariance.detach(), check) / column_scales(A.detach()).square()
        lower = square_root("covariance", covariance + shifted @ A.mT, A.shape[-2], check)
        A, b = (solve_triangle(lower, part, upper=False) for part in (A, b + shifted @ c))
        r, x = full_rank_system(A, check, *_DEPENDENT_COLUMNS).solve(b, c)[:2]
        r = solve_triangle(lower.mT, r, upper=True)
    return AugmentedResult(columns.shaped_alike(x), columns.shaped_alike(r))


@full_precision
def minimum_norm_lstsq(
    A: Tensor, b: Tensor, metric: Tensor | None = None, *, check: bool = True
) -> LstsqResult:
    """The x with Ax = b that minimises `x' metric x`.

    Args:
        A: (*, n, p), with independent rows. `lstsq` takes any rank, in the plain norm.
        b: (*, n) or (*, n, k), read as by `lstsq`.
        metric: (*, p, p), symmetric positive definite. Default: the identity.
        check: refuse bad values.
    """
    A, columns, metric = dense_problem(A, b, check, metric=metric)
    lower = None if metric is None else square_root("metric", metric, A.shape[-1], check)
    tall = A.mT if lower is None else solve_triangle(lower, A.mT, upper=False)
    cause = "A's rows are dependent, so Ax = b may have no solution"
    system = full_rank_system(tall, check, cause, "drop some of them, or use lstsq")
    x = system.solve(c=columns.matrix).r
    if lower is not None:
        x = solve_triangle(lower.mT, x, upper=True)
    return finish(x, columns, system.factors.rank[..., 0, 0])


def _shift(covariance: Tensor, check: bool) -> Tensor:
    """(*, 1, 1): 0 for a covariance that is safely definite, else its largest variance."""
    variances = diagonal(covariance)
    lower, failures = torch.linalg.cholesky_ex(covariance)
    floor = torch.finfo(covariance.dtype).eps ** 0.5 * variances
    singular = (failures != 0) | (diagonal(lower).square() <= floor).any(-1)
    if check:
        check_symmetric("covariance", covariance)
    if check and any_set(singular):
        values = torch.linalg.eigvalsh(covariance)
        negative = values[..., 0] < -default_cutoff(covariance) * values[..., -1].abs()
        cause = "covariance is not positive semidefinite"
        refuse(negative, NotPositiveDefiniteError, cause, "check its signs")
    return (singular.unsqueeze(-1) * largest_entries(variances, -1)).unsqueeze(-1)
