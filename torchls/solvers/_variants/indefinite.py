"""Least squares in which some squared residuals count negatively."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import broadcast_batch, check_shape, refuse, screened
from torchls._core.tensors import diagonal
from torchls.errors import InputError, NoSolutionError
from torchls.linalg.internal import reduced_qr
from torchls.solvers._inputs import dense_problem, like
from torchls.solvers._methods import qr
from torchls.solvers._options import Options
from torchls.solvers._result import LstsqResult
from torchls.solvers._variants.reduction import finish, solve_triangle

_NO_MINIMUM = (
    "A' diag(signs) A is not positive definite, so there is no unique minimum",
    "add rows with sign +1, or drop some with sign -1",
)


@full_precision
def indefinite_lstsq(A: Tensor, b: Tensor, signs: Tensor, *, check: bool = True) -> LstsqResult:
    """Minimise `sum(signs * (A @ x - b) ** 2)`.

    Args:
        A: (*, n, p).
        b: (*, n) or (*, n, k), read as by `lstsq`.
        signs: (*, n), each +1 or -1.
        check: refuse bad values.

    Raises:
        NoSolutionError: unless A' diag(signs) A is positive definite.
    """
    A, columns = dense_problem(A, b, check)
    signs = like("signs", signs, A)
    check_shape("signs", signs, A.shape[-2])
    broadcast_batch(A=A.shape[:-2], b=columns.matrix.shape[:-2], signs=signs.shape[:-1])
    if check:
        remedy = "pass them as a vector, and put other weights into the rows of A and b"
        refuse((signs.abs() != 1).any(-1), InputError, "signs must be +1 or -1", remedy)
    if A.shape[-2] < A.shape[-1]:
        raise NoSolutionError("; ".join(_NO_MINIMUM))

    # In the basis Q, the signed Gram matrix no longer carries the condition of A.
    Q, R = reduced_qr(A)
    signed = Q.mT * signs.unsqueeze(-2)
    lower, failures = torch.linalg.cholesky_ex(signed @ Q)
    settings = Options().settings(A)
    _, independent = qr.assess(Q.detach(), R.detach(), settings)
    flat = (diagonal(lower).square() <= settings.cutoff).any(-1)
    bad = (failures != 0) | flat | ~independent[..., 0, 0]

    x = solve_triangle(lower, signed @ columns.matrix, upper=False)
    x = solve_triangle(lower.mT @ R, x, upper=True)
    return finish(screened(x, bad, check, NoSolutionError, *_NO_MINIMUM), columns)
