"""A fitted linear model."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor

from torchls._core.checks import check_choice, check_integer
from torchls._core.tensors import with_positive_diagonal
from torchls.errors import InputError, NoSolutionError
from torchls.solvers import lstsq
from torchls.stats._inference import factor
from torchls.stats._inference.criteria import gaussian_llf
from torchls.stats._inference.estimates import HypothesisTest, Prediction
from torchls.stats._inference.fit import Fit
from torchls.stats._inference.sandwich import Sandwich
from torchls.stats._linear.diagnostics import Influence, diagnostic_figure, unexplained_share
from torchls.stats._linear.whitening import Noise
from torchls.stats._reading.arrays import ArrayLike
from torchls.stats._reading.columns import Columns, constant_column

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LearningCurve(NamedTuple):
    """Expected mean squared errors of least squares.

    Attributes:
        training: on the fitted rows.
        same_rows: on the same X with fresh noise.
        new_rows: on new rows, if rows are Gaussian with mean zero.
    """

    training: Tensor
    same_rows: Tensor
    new_rows: Tensor


class LinearFit(Fit):
    """The result of `ols`. Sums of squares are those of the weighted or whitened problem.

    Coefficient-wise values have shape (p,), row-wise ones (n,), and the rest are scalars.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        weights: Tensor,
        columns: Columns,
        noise: Noise,
        cov_type: str,
        sandwich: Sandwich | None = None,
    ) -> None:
        self._noise = noise
        self._white_X, self._white_y = noise.whiten(X), noise.whiten(y)
        self._R = factor.full_rank_factor(self._white_X, columns)
        super().__init__(X, y, weights, columns, lstsq(self._white_X, self._white_y).solution)
        self.cov_type, self._sandwich = cov_type, sandwich
        self._use_t = cov_type == "nonrobust"
        self._fitted = X @ self._params
        self._white_resid = noise.whiten(y - self._fitted)
        self._ssr = self._white_resid.square().sum()
        self._scale = self._ssr / self.df_resid
        if sandwich is None:
            self._covariance_root = self._scale.sqrt() * factor.inverse(self._R)
        else:
            self._covariance_root = sandwich.root(self._R, self._Q * self._errors().unsqueeze(-1))

    @property
    def fittedvalues(self) -> Tensor:
        """X @ params."""
        return self._cast(self._fitted)

    @property
    def resid(self) -> Tensor:
        """y - X @ params, not weighted."""
        return self._cast(self._y - self._fitted)

    @property
    def ssr(self) -> Tensor:
        """The residual sum of squares."""
        return self._cast(self._ssr)

    @property
    def ess(self) -> Tensor:
        """The explained sum of squares: about the mean, or about zero with no intercept."""
        return self._cast(self._ess)

    @property
    def scale(self) -> Tensor:
        """The unbiased estimate of the noise variance, ssr / (n - p)."""
        return self._cast(self._scale)

    @property
    def df_model(self) -> int:
        """The number of columns, less one if they span an intercept."""
        return len(self._params) - self._has_intercept

    @property
    def rsquared(self) -> Tensor:
        """The share of the total sum of squares that is explained. Refused for a constant y."""
        if factor.is_exact(self._ess + self._ssr, self._white_y.norm()):
            raise NoSolutionError("y does not vary, so R^2 is undefined; check the response")
        return self._cast(self._ess / (self._ess + self._ssr))

    @property
    def rsquared_adj(self) -> Tensor:
        """R^2 adjusted for the degrees of freedom."""
        return 1 - (1 - self.rsquared) * (self.df_resid + self.df_model) / self.df_resid

    @property
    def fvalue(self) -> Tensor:
        """The F statistic of all coefficients but the intercept, by `cov_type`."""
        return self._overall_test.statistic

    @property
    def f_pvalue(self) -> Tensor:
        """The p-value of `fvalue`."""
        return self._overall_test.pvalue

    def noise_variance(self, method: str = "unbiased") -> Tensor:
        """ssr over n - p ("unbiased"), n ("mle") or n - p + 2 ("least_mse")."""
        divisors = {"unbiased": self.df_resid, "mle": self.nobs, "least_mse": self.df_resid + 2}
        check_choice("method", method, list(divisors))
        return self.ssr / divisors[method]

    def learning_curve(self, nobs: int | None = None) -> LearningCurve:
        """The errors to expect of this model fitted to `nobs` > p + 1 rows, by default n."""
        p, n = len(self._params), self.nobs if nobs is None else nobs
        check_integer("nobs", n, p + 2)
        factors = ((n - p) / n, (n + p) / n, 1 + p / (n - p - 1))
        return LearningCurve(*(self.scale * each for each in factors))

    def predict(self, X: ArrayLike | None = None) -> Tensor:
        """The mean response (m,) at rows X (m, p), by default the fitted ones."""
        return self._cast(self._rows(X) @ self._params)

    def get_prediction(
        self, X: ArrayLike | None = None, *, weights: ArrayLike | None = None
    ) -> Prediction:
        """`predict` with standard errors and intervals. `weights` (m,) are the new rows'."""
        rows = self._rows(X)
        error, weights = self._prediction_terms(rows, X, weights)
        mean, variance = rows @ self._params, self._scale / weights
        return Prediction(self._cast(mean), self._cast(error), self._cast(variance), self._df)

    def compare_f_test(self, restricted: Self) -> HypothesisTest:
        """The F test against a fit of the same data on fewer columns. It ignores `cov_type`."""
        dropped = self._check_nested(restricted)
        factor.require_noise(self._is_exact)
        reduction = self._noise.whiten(self._fitted - restricted._fitted).square().sum()
        return self._test(reduction / self._scale, dropped, self.df_resid)

    def get_influence(self) -> Influence:
        """Leverage, studentized residuals and the effect of leaving out each row."""
        if self._noise.is_correlated:
            raise InputError("rows with correlated noise cannot be left out one by one")
        return Influence(self._Q, self._R, self._white_resid, self._is_exact, self._columns.dtype)

    def plot_diagnostics(self, columns: Sequence[str | int] = ()) -> "Figure":
        """The four usual residual plots, and the residuals against each of `columns`.

        Needs matplotlib, from the `plot` extra.
        """
        against = {self.names[j]: self._X[:, j] for j in self._columns.find_all(columns)}
        return diagnostic_figure(self.get_influence(), self._fitted, against)

    @property
    def _root(self) -> Tensor:
        return self._covariance_root

    @property
    def _llf(self) -> Tensor:
        factor.require_noise(self._is_exact)
        return gaussian_llf(self._ssr, self.nobs) - self._noise.log_determinant() / 2

    @cached_property
    def _Q(self) -> Tensor:
        return with_positive_diagonal(*torch.linalg.qr(self._white_X))[0]

    @cached_property
    def _has_intercept(self) -> bool:
        ones = torch.ones_like(self._X[:, :1])
        return constant_column(self._X) is not None or factor.spans(
            self._X, ones, self._columns.dtype
        )

    @cached_property
    def _ess(self) -> Tensor:
        explained = self._noise.whiten(self._fitted)
        if self._has_intercept:
            ones = self._noise.whiten(torch.ones_like(explained))
            explained = explained - ones * (ones @ explained) / (ones @ ones)
        return explained.square().sum()

    @cached_property
    def _overall_test(self) -> HypothesisTest:
        if self.df_model == 0:
            raise NoSolutionError("the model is an intercept alone, so F has nothing to test")
        factor.require_noise(self._is_exact)
        if self._use_t:
            return self._test(self._ess / self._scale, self.df_model, self.df_resid)
        slopes = torch.eye(len(self._params)).to(self._X)
        if self._has_intercept:
            # The null leaves free only the multiples of the coefficients that give a constant.
            constant = lstsq(self._X, torch.ones_like(self._y)).solution
            pivot = int((constant * self._R.norm(dim=0)).abs().argmax())
            slopes = slopes - torch.outer(constant / constant[pivot], slopes[pivot])
            slopes = torch.cat([slopes[:pivot], slopes[pivot + 1 :]])
        return self.f_test(slopes)

    @property
    def _is_exact(self) -> bool:
        return factor.is_exact(self._ssr, self._params.abs() @ self._R.norm(dim=0))

    def _errors(self) -> Tensor:
        """The residuals, as `cov_type` enlarges them."""
        if self.cov_type in ("HC2", "HC3"):
            share = unexplained_share(self._Q, self.cov_type)
            return self._white_resid / (share.sqrt() if self.cov_type == "HC2" else share)
        return self._white_resid * (
            (self.nobs / self.df_resid) ** 0.5 if self.cov_type == "HC1" else 1
        )

    def _is_same_model(self, other: Self) -> bool:
        if self._noise.is_correlated != other._noise.is_correlated:
            return False
        return torch.allclose(self._white_y, other._white_y) and super()._is_same_model(other)

    def _title(self) -> str:
        kind = "Ordinary" if self._noise.root is None else "Weighted"
        return f"{'Generalized' if self._noise.is_correlated else kind} least squares"

    def _facts(self) -> dict[str, str]:
        return {
            "R-squared": "rsquared",
            "Adjusted R-squared": "rsquared_adj",
            "F statistic": "fvalue",
            "P(F statistic)": "f_pvalue",
            "Noise variance": "scale",
            "Covariance type": "cov_type",
        }
