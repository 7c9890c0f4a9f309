"""A fitted generalized linear model."""

import dataclasses
import warnings
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchls.errors import ConvergenceWarning, InputError, NoSolutionError
from torchls.stats._generalized.families import Family
from torchls.stats._generalized.irls import GLMLikelihood
from torchls.stats._generalized.newton import Optimum
from torchls.stats._inference.estimates import Prediction
from torchls.stats._inference.factor import inverse, is_exact, require_noise
from torchls.stats._inference.fit import Fit
from torchls.stats._inference.laws import interval
from torchls.stats._inference.sandwich import Sandwich
from torchls.stats._reading.arrays import ArrayLike, as_vector, require

_NULL_STEPS, _NULL_TOLERANCE = 200, 1e-8


@dataclasses.dataclass(frozen=True)
class LinkedPrediction(Prediction):
    """A GLM's prediction, whose intervals are made on the scale of the linear predictor."""

    _predictor: Tensor = dataclasses.field(repr=False)
    _se_predictor: Tensor = dataclasses.field(repr=False)
    _family: Family = dataclasses.field(repr=False)

    def conf_int(self, *, obs: bool = False, alpha: float = 0.05) -> Tensor:
        """1 - alpha limits (m, 2) for the mean, cut off at the edge of its range."""
        if obs:
            raise InputError("a GLM has no exact interval for a new response; see se_obs instead")
        ends = interval(self._predictor, self._se_predictor, self._df, alpha)
        means = self._family.mean(ends.clamp(*self._family.predictors))
        return means.sort(-1).values.to(self.predicted_mean)


class GLMFit(Fit):
    """The result of `glm`.

    Coefficient-wise values have shape (p,), row-wise ones (n,), and the rest are scalars. As in
    statsmodels, tests use the normal law, and deviances and residuals are not divided by the scale.

    Attributes:
        converged: whether the iteration met its tolerance.
        steps: how many it took.
    """

    def __init__(
        self,
        likelihood: GLMLikelihood,
        optimum: Optimum,
        scale: float | None,
        sandwich: Sandwich | None = None,
    ) -> None:
        X, y, weights = likelihood.X, likelihood.y, likelihood.weights
        super().__init__(X, y, weights, likelihood.columns, optimum.params)
        self.converged, self.steps = optimum.converged, optimum.steps
        self._likelihood, self._family, self._optimum = likelihood, likelihood.family, optimum
        self._mean, _, variance = self._family.moments(optimum.eta)
        self._resid = self._family.residual(y, self._mean, optimum.eta)
        self._pearson = self._resid * (weights / variance).sqrt()
        self._known_scale = scale
        estimate = self._pearson.square().sum() / self.df_resid
        self._scale = estimate if scale is None else X.new_tensor(scale)
        if sandwich is not None:
            self.cov_type, self._sandwich = sandwich.cov_type, sandwich
            self._root = sandwich.root(*likelihood.scores(optimum))

    @property
    def df_model(self) -> int:
        """The number of columns less one, for the intercept."""
        return len(self._params) - 1

    @property
    def scale(self) -> Tensor:
        """The dispersion: fixed, or `pearson_chi2 / df_resid`."""
        return self._cast(self._scale)

    @property
    def fittedvalues(self) -> Tensor:
        """The fitted means."""
        return self._cast(self._mean)

    @property
    def deviance(self) -> Tensor:
        """The weighted sum of the unit deviances."""
        return self._cast(self._deviances.sum())

    @property
    def null_deviance(self) -> Tensor:
        """The deviance of an intercept alone, with the same weights and offset."""
        return self._cast(self._null_deviance)

    @property
    def rsquared(self) -> Tensor:
        """The share of the null deviance that is explained. Refused for a constant y."""
        if (self._y == self._y[0]).all() and not self._likelihood.offset.diff().any():
            raise NoSolutionError("the null deviance is zero, so R^2 is undefined; y must vary")
        return self._cast(1 - self._deviances.sum() / self._null_deviance)

    @property
    def pearson_chi2(self) -> Tensor:
        """The sum of the squared Pearson residuals."""
        return self._cast(self._pearson.square().sum())

    @property
    def resid_response(self) -> Tensor:
        """y less its fitted mean."""
        return self._cast(self._resid)

    @property
    def resid_pearson(self) -> Tensor:
        """Response residuals over sqrt(V(mu) / weight)."""
        return self._cast(self._pearson)

    @property
    def resid_deviance(self) -> Tensor:
        """Signed roots of each row's share of the deviance."""
        return self._cast(self._resid.sign() * self._deviances.sqrt())

    def predict(self, X: ArrayLike | None = None, *, offset: ArrayLike | None = None) -> Tensor:
        """The mean response (m,) at rows X (m, p), by default the fitted ones.

        A fit with an offset needs the new rows' `offset`: (m,), a number, or after a formula the
        name of a column.
        """
        return self._cast(self._family.mean(self._predictor(X, offset)[1]))

    def get_prediction(
        self,
        X: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Prediction:
        """`predict` with standard errors and intervals. `weights` (m,) are the new rows'."""
        rows, eta = self._predictor(X, offset)
        error, weights = self._prediction_terms(rows, X, weights)
        mean, slope, variance = self._family.moments(eta)
        moments = mean, slope.abs() * error, self._scale * variance / weights
        mean, se_mean, variance = map(self._cast, moments)
        return LinkedPrediction(mean, se_mean, variance, None, eta, error, self._family)

    @cached_property
    def _root(self) -> Tensor:
        return self._scale.sqrt() * inverse(self._optimum.information_root)

    @cached_property
    def _deviances(self) -> Tensor:
        return self._weights * self._family.deviance(self._y, self._optimum.eta).clamp_min(0)

    @cached_property
    def _llf(self) -> Tensor:
        require_noise(self._is_exact)
        deviance, scale = self._deviances.sum(), self._scale
        model = (self._family.name, self._family.link.name)
        if model == ("gaussian", "identity") and self._known_scale is None:
            scale = deviance / self.nobs  # the maximum-likelihood value, to agree with `ols`
        elif self._family.is_discrete:
            scale = torch.ones_like(scale)  # a count's law has no scale, even if its errors do
        saturated = self._family.saturated_log_density(self._y, self._weights, scale).sum()
        return saturated - deviance / (2 * scale)

    @cached_property
    def _null_deviance(self) -> Tensor:
        if not self._likelihood.offset.any():
            mean = self._weights @ self._y / self._weights.sum()
            eta = self._family.link.forward(mean).expand_as(self._y)
            if self._family.allows(eta[0]):
                return self._y.new_tensor(self._likelihood.deviance(eta))
        ones = torch.ones_like(self._X[:, :1])
        columns = dataclasses.replace(self._columns, names=("const",))
        null = dataclasses.replace(self._likelihood, X=ones, columns=columns, observed=False)
        optimum = null.fit(None, _NULL_STEPS, _NULL_TOLERANCE)
        if not optimum.converged:
            message = "the intercept-only fit had not converged, so null_deviance is too high"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return self._y.new_tensor(null.deviance(optimum.eta))

    def _predictor(self, X: ArrayLike | None, offset: ArrayLike | None) -> tuple[Tensor, Tensor]:
        rows = self._rows(X)
        if offset is None:
            if X is not None and self._likelihood.offset.any():
                raise InputError("the fit has an offset; pass the new rows' offset, or offset=0")
            offset = self._likelihood.offset if X is None else 0
        offset = self._of_rows("offset", offset, X)
        eta = rows @ self._params + as_vector("offset", offset, len(rows), rows, broadcast=True)
        rule = f"the predictor must be in the range of the {self._family.link.name} link"
        require(self._family.allows(eta), rule, "the model cannot extrapolate that far")
        return rows, eta

    def _likelihood_ratio(self, restricted: Self) -> Tensor:
        require_noise(self._is_exact)
        return (restricted._deviances.sum() - self._deviances.sum()) / self._scale

    @property
    def _is_exact(self) -> bool:
        return self._known_scale is None and is_exact(self._resid.square().sum(), self._y.norm())

    def _is_same_model(self, other: Self) -> bool:
        ours, theirs = ((f.name, f.link.name, f.alpha) for f in (self._family, other._family))
        same_offset = torch.equal(self._likelihood.offset, other._likelihood.offset)
        return ours == theirs and same_offset and super()._is_same_model(other)

    def _title(self) -> str:
        return f"GLM, {self._family.name} family, {self._family.link.name} link"

    def _facts(self) -> dict[str, str]:
        return {
            "Deviance": "deviance",
            "Null deviance": "null_deviance",
            "Pearson chi2": "pearson_chi2",
            "Deviance R-squared": "rsquared",
            "Scale": "scale",
            "Converged": "converged",
        }
