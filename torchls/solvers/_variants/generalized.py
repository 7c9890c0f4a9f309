"""Least squares with correlated errors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision, untracked
from torchls._core.checks import check_choice
from torchls._core.tensor_checks import check_shape
from torchls._core.tensors import identity
from torchls.errors import InputError, RankError
from torchls.solvers._complex import (
    any_complex,
    complex_columns,
    real_columns,
    real_matrix,
    real_part,
)
from torchls.solvers._inputs import dense_problem
from torchls.solvers._methods import METHODS, qr
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult
from torchls.solvers._system import System
from torchls.solvers._system.conditioning import widened
from torchls.solvers._variants import elliptic
from torchls.solvers._variants.reduction import (
    finish,
    solve_columns,
    square_root,
    whitened,
)

_ELLIPTIC = {"mgs": elliptic.gram_schmidt, "householder": elliptic.householder}


@full_precision
def generalized_lstsq(
    A: Tensor,
    b: Tensor,
    covariance: Tensor | None = None,
    *,
    precision: Tensor | None = None,
    method: str = "auto",
    ridge: float | Tensor = 0.0,
    check: bool = True,
) -> LstsqResult:
    """The shortest x that minimises `e' inverse(covariance) e + ridge |x|^2`, with e = Ax - b.

    A, b and the covariance may be complex, and the covariance is then Hermitian.

    Args:
        A: (*, n, p).
        b: (*, n) or (*, n, k), read as by `lstsq`.
        covariance: (*, n, n), symmetric positive definite.
        precision: the inverse of the covariance, to pass in its place.
        method: one of `lstsq`'s, for the whitened problem; or "mgs" or "householder", which
            orthogonalize A in the precision's inner product, need full column rank and take no
            ridge.
        ridge: as for `lstsq`.
        check: refuse bad values.

    Raises:
        NotPositiveDefiniteError: for such a covariance or precision.
    """
    check_choice("method", method, [*METHODS, *_ELLIPTIC])
    if (covariance is None) == (precision is None):
        raise InputError("pass either a covariance or a precision")
    if any_complex(A, b, covariance, precision):
        name, matrix = (
            ("precision", precision) if covariance is None else ("covariance", covariance)
        )
        return _of_complex(A, b, name, matrix, method=method, ridge=ridge, check=check)
    A, columns, covariance, precision = dense_problem(
        A, b, check, covariance=covariance, precision=precision
    )
    if covariance is not None and method in METHODS:
        A, b = whitened(A, columns.matrix, covariance, check)
    else:
        root = _precision_root(covariance, precision, A.shape[-2], check)
        if method in _ELLIPTIC:
            if isinstance(ridge, Tensor) or ridge != 0:
                raise InputError(f"ridge does not apply to method={method!r}; use method='auto'")
            system = _elliptic_system(_ELLIPTIC[method], A, root, check)
            return finish(system.solve(root @ columns.matrix).x, columns)
        A, b = ((widened(root) @ widened(part)).to(A.dtype) for part in (A, columns.matrix))
    fit = solve_columns(A, b, method=method, ridge=ridge, check=check)
    return fit._replace(solution=columns.shaped_alike(fit.solution))


def _of_complex(A: Tensor, b: Tensor, name: str, matrix: Any, **options: Any) -> LstsqResult:
    real_A, real_b, real = dense_problem(
        real_part(A), real_part(b), False, **{name: real_part(matrix)}
    )
    check_shape(name, real, A.shape[-2], A.shape[-2])
    columns = real_columns(b, real_b, real_A)
    options[name] = real_matrix(matrix)
    fit = generalized_lstsq(real_matrix(A), columns.matrix, **options)
    solution = columns.shaped_alike(complex_columns(fit.solution))
    return fit._replace(solution=solution, rank=fit.rank // 2)


def _precision_root(
    covariance: Tensor | None, precision: Tensor | None, size: int, check: bool
) -> Tensor:
    """Upper triangular B with B'B equal to the precision."""
    if precision is not None:
        return square_root("precision", precision, size, check).mT
    assert covariance is not None
    # Reversing the rows and columns gives covariance = UU' with U upper, and B is U's inverse.
    upper = square_root("covariance", covariance.flip(-2, -1), size, check).flip(-2, -1)
    return torch.linalg.solve_triangular(upper, identity(size, upper), upper=True)


def _elliptic_system(
    orthogonalize: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    A: Tensor,
    root: Tensor,
    check: bool,
) -> System:
    cause, remedy = "the elliptic methods need independent columns in A", "use method='auto'"
    if A.shape[-2] < A.shape[-1]:
        raise RankError(f"{cause}; {remedy}")
    matrix, settings = root @ A, Options("qr", check=check).settings(A)
    Q, R = untracked(orthogonalize, A.expand_as(matrix), root)
    factors = qr.accepted(*qr.assess(Q, R, settings), check, cause, remedy)
    return System(METHODS["qr"], settings, matrix, None, factors)
