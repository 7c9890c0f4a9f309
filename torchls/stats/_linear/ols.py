"""Ordinary, weighted and generalized least squares."""

from torchls._core.checks import check_choice
from torchls._core.tensor_checks import checked_cholesky
from torchls.errors import InputError, ShapeError
from torchls.stats._inference.factor import check_tall
from torchls.stats._linear.fit import LinearFit
from torchls.stats._linear.whitening import Noise
from torchls.stats._reading.arrays import ArrayLike, as_tensor, as_weights
from torchls.stats._reading.columns import read_data

_COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3")


def ols(
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    cov_type: str = "nonrobust",
) -> LinearFit:
    """Fit a linear model by ordinary, weighted or generalized least squares.

    Collinear columns raise `RankError`, which names them. Gradients flow from the result to
    the arguments, except through p-values.

    Args:
        X: (n, p) with n > p, used as given; see `add_constant`.
        y: (n,).
        weights: (n,), positive. They multiply the squared residuals.
        covariance: (n, n), the noise's, up to a factor. Not together with `weights`.
        cov_type: "nonrobust", or "HC0" to "HC3" for standard errors that hold under unequal
            noise variances. With those, tests use the normal law, as in statsmodels.

    Example:
        >>> X = torch.randn(200, 3)
        >>> y = X[:, 0] + 0.1 * torch.randn(200)
        >>> fit = ols(torchls.stats.add_constant(X), y)
        >>> fit.params.round().abs()
        tensor([0., 1., 0., 0.])
    """
    check_choice("cov_type", cov_type, _COV_TYPES)
    design, response, columns = read_data(X, y, weights=weights)
    check_tall(*design.shape)
    size = len(design)
    row_weights = as_weights(weights, size, design)
    if covariance is None:
        noise = Noise(None if weights is None else row_weights.rsqrt())
    elif weights is None:
        matrix = as_tensor("covariance", covariance, design.device)
        if matrix.shape != (size, size):
            raise ShapeError(
                f"covariance must have shape ({size}, {size}), not {tuple(matrix.shape)}; "
                "for variances alone, pass weights=1 / variances"
            )
        noise = Noise(checked_cholesky("covariance", matrix.double()))
    else:
        raise InputError("weights and covariance both describe the noise; pass only one")
    return LinearFit(design, response, row_weights, columns, noise, cov_type)
