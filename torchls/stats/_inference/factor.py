"""The triangular factor R of a design, with R'R = X'WX, and the questions of rank around it.

Inference needs R itself, where `lstsq` gives only solutions: variances are norms of rows of its
inverse, which cannot cancel, and IRLS weights X a block at a time instead of copying it.
"""

import torch
from torch import Tensor

from torchls._core.gram import gram
from torchls._core.tensor_checks import rank_tolerance
from torchls._core.tensors import identity, with_positive_diagonal
from torchls.errors import NoSolutionError, RankError
from torchls.solvers import lstsq
from torchls.stats._reading.columns import Columns

# Up to this condition number, going through X'WX leaves standard errors about 11 digits.
_GRAM_CONDITION = 300.0
_EPS = torch.finfo(torch.float64).eps


def check_tall(rows: int, columns: int) -> None:
    if rows <= columns:
        raise RankError(
            f"inference needs more rows than columns, but X is {rows} x {columns}; "
            "drop columns, or use bayesian_regression"
        )


def triangular_factor(X: Tensor) -> Tensor:
    """R of X = QR at any shape and rank, with no negative diagonal entry."""
    R = torch.linalg.qr(X, mode="reduced" if X.requires_grad else "r").R
    return with_positive_diagonal(R.new_empty(0, len(R)), R)[1]


def full_rank_factor(X: Tensor, columns: Columns, weights: Tensor | None = None) -> Tensor:
    """R (p, p), or a `RankError` that names the collinear columns."""
    R, failed = torch.linalg.cholesky_ex(gram(X, weights=weights, repeatable=False), upper=True)
    if not failed and R.isfinite().all() and torch.linalg.cond(unit_columns(R)) < _GRAM_CONDITION:
        return R
    R = triangular_factor(X if weights is None else X * weights.sqrt().unsqueeze(-1))
    check_independent(R, columns, collinearity_tolerance(X, columns))
    return R


def check_independent(R: Tensor, columns: Columns, tolerance: float) -> None:
    _, values, directions = torch.linalg.svd(unit_columns(R))
    rank, width = int((values > tolerance * values[0]).sum()), R.shape[1]
    if rank < width:
        involved = (directions[rank:].norm(dim=0) > 1e-5).nonzero().flatten().tolist()
        raise RankError(
            f"the columns {list(columns.take(involved).names)} are collinear, so X has rank "
            f"{rank}, not {width}; drop {width - rank} of them"
        )


def unit_columns(R: Tensor) -> Tensor:
    """R with columns of largest entry 1, so that units are not mistaken for collinearity."""
    return R.detach() / R.detach().abs().amax(0).clamp_min(torch.finfo(R.dtype).tiny)


def collinearity_tolerance(X: Tensor, columns: Columns) -> float:
    """Allows for rounding in the float64 factorization, and in the data as they were given."""
    return max(rank_tolerance(X), 2 * torch.finfo(columns.dtype).eps)


def inverse(R: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(R, identity(len(R), R), upper=True)


@torch.no_grad()
def spans(X: Tensor, others: Tensor, dtype: torch.dtype) -> bool:
    """Whether each column of `others`, given in `dtype`, is a combination of those of X."""
    left_over = others - X @ lstsq(X, others).solution
    tolerance = max(1e-11, 16 * torch.finfo(dtype).eps)
    return bool((left_over.norm(dim=0) <= tolerance * others.norm(dim=0)).all())


def is_exact(sum_of_squares: Tensor, size: Tensor) -> bool:
    """Whether differences between terms of norm `size` could be rounding errors alone."""
    return bool(sum_of_squares.sqrt() <= 8 * _EPS * size)


def require_noise(fit_is_exact: bool) -> None:
    if fit_is_exact:
        raise NoSolutionError(
            "the fit is exact, so there is no noise to test or compare by; check that y is not "
            "made from the columns, and that there are more rows than columns"
        )
