"""Ordinary, weighted and generalized least squares."""

from torch import Tensor

from torchls._core.tensor_checks import checked_cholesky
from torchls.errors import InputError, ShapeError
from torchls.stats._inference.factor import check_tall
from torchls.stats._inference.sandwich import read_sandwich
from torchls.stats._linear.fit import LinearFit
from torchls.stats._linear.whitening import Noise
from torchls.stats._reading.arrays import ArrayLike, as_tensor, as_vector, as_weights
from torchls.stats._reading.rows import Rows, read_rows

_HC_TYPES = ("HC0", "HC1", "HC2", "HC3")


def ols(
    X: ArrayLike | None = None,
    y: ArrayLike | None = None,
    *,
    formula: str | None = None,
    data: ArrayLike | None = None,
    missing: str = "raise",
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    cov_type: str = "nonrobust",
    groups: ArrayLike | None = None,
    maxlags: int | None = None,
) -> LinearFit:
    """Fit a linear model by ordinary, weighted or generalized least squares.

    Collinear columns raise `RankError`, which names them. Gradients flow from the result to
    the arguments, except through p-values.

    Args:
        X: (n, p) with n > p, used as given; see `add_constant`.
        y: (n,).
        formula: such as "y ~ age + city", in place of X and y. It adds an intercept and encodes
            categories, and the fit then predicts from frames. Needs the `formula` extra.
        data: the formula's data frame, or dict of columns. `weights` and `groups` may name
            one of its columns.
        missing: "raise", or "drop" to leave out the rows with a gap in any value that is used.
        weights: (n,), positive. They multiply the squared residuals.
        covariance: (n, n), the noise's, up to a factor. Not together with `weights`.
        cov_type: "nonrobust"; or standard errors that hold under unequal noise variances ("HC0" to
            "HC3"), correlation within clusters ("cluster") or correlation over time ("HAC"). With
            those, tests use the normal law, as in statsmodels.
        groups: (n,), each row's cluster, for "cluster". Labels may be of any kind.
        maxlags: for "HAC", which takes the rows in order. Default 4 (n / 100)^(2/9), rounded down.

    Example:
        >>> X = torch.randn(200, 3)
        >>> y = X[:, 0] + 0.1 * torch.randn(200)
        >>> fit = ols(torchls.stats.add_constant(X), y)
        >>> fit.params.round().abs()
        tensor([0., 1., 0., 0.])
    """
    with read_rows(X, y, formula, data, missing, weights=weights, groups=groups) as rows:
        design, given = rows.design, rows.by_row
        response = as_vector("y", given["y"], len(design), design).clone()
        check_tall(*design.shape)
        sandwich = read_sandwich(cov_type, _HC_TYPES, given["groups"], maxlags, design)
        row_weights = as_weights(given["weights"], len(design), design)
        if covariance is None:
            noise = Noise(None if weights is None else row_weights.rsqrt())
        elif weights is None:
            noise = Noise(_covariance_root(covariance, rows))
        else:
            raise InputError("weights and covariance both describe the noise; pass only one")
        fit = LinearFit(design, response, row_weights, rows.columns, noise, cov_type, sandwich)
    fit._is_kept = rows.is_kept
    return fit


def _covariance_root(covariance: ArrayLike, rows: Rows) -> Tensor:
    matrix = as_tensor("covariance", covariance, rows.design.device)
    size = len(rows.design if rows.is_kept is None else rows.is_kept)
    if matrix.shape != (size, size):
        raise ShapeError(
            f"covariance must have shape ({size}, {size}), not {tuple(matrix.shape)}; "
            "for variances alone, pass weights=1 / variances"
        )
    if rows.is_kept is not None:
        matrix = matrix[rows.is_kept][:, rows.is_kept]
    return checked_cholesky("covariance", matrix.double())
