"""Other ways than the plain norm to choose among solutions: penalties and sparsity."""

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls._core.tensor_checks import broadcast_batch, check_matrix, check_shape
from torchls._core.tensors import column_scales, concatenate
from torchls.linalg import pivoted_qr
from torchls.solvers._inputs import Columns, as_scalars, dense_problem, promote
from torchls.solvers._result import LstsqResult
from torchls.solvers._system.conditioning import stored_cutoff, widened
from torchls.solvers._variants.reduction import finish, full_rank_system, solve_columns
from torchls.solvers._variants.restricted import best_among_fits

_NOT_UNIQUE = "A and penalty share a null vector, so x is not unique", "add rows to the penalty"


@full_precision
def penalized_lstsq(
    A: Tensor, b: Tensor, penalty: Tensor, ridge: float | Tensor = 1.0, *, check: bool = True
) -> LstsqResult:
    """Minimise `|Ax - b|^2 + ridge * |penalty @ x|^2` (general Tikhonov regularization).

    Args:
        A: (*, n, p).
        b: (*, n) or (*, n, k), read as by `lstsq`.
        penalty: (*, m, p). Stacked under A, it must give rank p.
        ridge: above 0; a number or a tensor (*). `smoothest_lstsq` is the limit at 0.
        check: refuse bad values.
    """
    A, columns, penalty = _read(A, b, penalty, check)
    root = as_scalars("ridge", ridge, A, check, positive=True).sqrt()
    broadcast_batch(ridge=root.shape[:-2], penalty=penalty.shape[:-2], b=columns.matrix.shape[:-2])
    system = full_rank_system(concatenate([A, root * penalty], -2), check, *_NOT_UNIQUE)
    padded = torch.nn.functional.pad(columns.matrix, (0, 0, 0, penalty.shape[-2]))
    return finish(system.solve(padded).x, columns)


@full_precision
def smoothest_lstsq(A: Tensor, b: Tensor, penalty: Tensor, *, check: bool = True) -> LstsqResult:
    """Of the minimisers of |Ax - b|, the one with the least |penalty @ x|.

    The arguments are those of `penalized_lstsq`. The result's rank is that of A.
    """
    A, columns, penalty = _read(A, b, penalty, check)
    zeros = A.new_zeros(penalty.shape[-2], 1)
    solution, rank = best_among_fits(penalty, zeros, A, columns.matrix, check, _NOT_UNIQUE)
    return finish(solution, columns, rank)


@full_precision
def basic_lstsq(A: Tensor, b: Tensor, *, check: bool = True) -> LstsqResult:
    """A minimiser of |Ax - b| with at most `rank` nonzeros, on columns that pivoted QR picks.

    Args:
        A: (*, n, p), of any rank.
        b: (*, n) or (*, n, k), read as by `lstsq`.
        check: refuse bad values.
    """
    A, columns = dense_problem(A, b, check)
    wide = widened(A.detach())
    scaled = wide / column_scales(wide)
    _, _, permutation, rank = pivoted_qr(scaled, rcond=stored_cutoff(A), check=False)
    chosen = (permutation.argsort(-1) < rank.unsqueeze(-1)).unsqueeze(-2)
    fit = solve_columns(A * chosen, columns.matrix, method="cod", check=check)
    return finish(fit.solution * chosen.mT, columns, rank)


def _read(A: Tensor, b: Tensor, penalty: Tensor, check: bool) -> tuple[Tensor, Columns, Tensor]:
    check_matrix("penalty", promote(penalty=penalty)[0])
    A, columns, penalty = dense_problem(A, b, check, penalty=penalty)
    check_shape("penalty", penalty, penalty.shape[-2], A.shape[-1])
    return A, columns, penalty
