"""Inference shared by every maximum-likelihood fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchls.errors import InputError, RankError, ShapeError
from torchls.solvers import lstsq
from torchls.stats._inference.criteria import information_criterion
from torchls.stats._inference.estimates import Estimates, HypothesisTest
from torchls.stats._inference.factor import require_noise, spans
from torchls.stats._inference.laws import chi2_pvalue, f_pvalue
from torchls.stats._inference.sandwich import Sandwich
from torchls.stats._inference.table import summary
from torchls.stats._reading.arrays import ArrayLike, as_tensor, as_vector, as_weights, require
from torchls.stats._reading.columns import Columns, OnColumns
from torchls.stats._reading.rows import look_up


class Fit(OnColumns, ABC):
    """Coefficients with a covariance and a likelihood.

    Private state is float64 whatever the input was; public values take the input's dtype.

    Attributes:
        cov_type: the covariance behind `bse`, the intervals and the Wald tests.
    """

    cov_type = "nonrobust"
    _use_t = False
    _sandwich: Sandwich | None = None
    _is_kept: Tensor | None = None  # for each row that was given; None if all were kept

    def __init__(
        self, X: Tensor, y: Tensor, weights: Tensor, columns: Columns, params: Tensor
    ) -> None:
        self._X, self._y, self._weights = X, y, weights
        self._columns = columns
        self._params = params  # flat

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return len(self._X)

    @property
    def kept_rows(self) -> Tensor:
        """The positions (n,) of the fitted rows among those given; see `missing`."""
        is_kept = torch.ones(self.nobs) if self._is_kept is None else self._is_kept
        return is_kept.nonzero().squeeze(-1).to(self._X.device)

    @property
    def df_resid(self) -> int:
        """Rows less coefficients."""
        return self.nobs - len(self._params)

    @property
    def params(self) -> Tensor:
        """The coefficients."""
        return self._shaped(self._params)

    @property
    def bse(self) -> Tensor:
        """Standard errors, shaped as `params`."""
        return self._shaped(self._estimates.sd)

    @property
    def tvalues(self) -> Tensor:
        """Each coefficient over its standard error."""
        return self._shaped(self._estimates.tvalue)

    @property
    def pvalues(self) -> Tensor:
        """Two-sided p-values of the hypotheses that each coefficient is zero."""
        return self._shaped(self._estimates.pvalue)

    @property
    def llf(self) -> Tensor:
        """The maximised log-likelihood."""
        return self._cast(self._llf)

    @property
    def aic(self) -> Tensor:
        """Akaike's criterion. As in statsmodels, no criterion counts the scale as a parameter."""
        return self._criterion("aic")

    @property
    def aicc(self) -> Tensor:
        """AIC corrected for small samples. Needs `df_resid` above 1."""
        return self._criterion("aicc")

    @property
    def bic(self) -> Tensor:
        """The Bayesian information criterion."""
        return self._criterion("bic")

    @property
    def hqic(self) -> Tensor:
        """The Hannan-Quinn criterion. Needs 3 rows."""
        return self._criterion("hqic")

    def cov_params(self) -> Tensor:
        """The covariance (p, p) of the coefficients."""
        return self._cast(self._estimates.cov())

    def conf_int(self, alpha: float = 0.05) -> Tensor:
        """Lower and upper 1 - alpha confidence limits (p, 2)."""
        return self._cast(self._estimates.conf_int(alpha))

    def t_test(self, contrasts: ArrayLike, value: ArrayLike = 0.0) -> Estimates:
        """Test each row of `contrasts @ params = value` by itself.

        Args:
            contrasts: (k, p) or (p,); or a column's name or a list of names, which stand for
                their coefficients.
            value: a number, or (k,).
        """
        matrix, null = self._hypothesis(contrasts, value)
        return self._combination(matrix @ self._params, matrix, null)

    def wald_test(
        self, contrasts: ArrayLike, value: ArrayLike = 0.0, *, use_f: bool | None = None
    ) -> HypothesisTest:
        """Test the k independent restrictions `contrasts @ params = value` together.

        Takes the arguments of `t_test`. The statistic is W against chi2(k), or with `use_f`
        W / k against F(k, df_resid), or F(k, clusters - 1). The default is F where `pvalues` use
        the t law.
        """
        matrix, null = self._hypothesis(contrasts, value)
        require_noise(self._is_exact)
        count = len(matrix)
        spread = matrix @ self._root
        units = torch.linalg.vector_norm(spread, dim=-1).clamp_min(torch.finfo(spread.dtype).tiny)
        # With covariance SS', W is the squared norm of the shortest u with Su = the distance.
        shortest = lstsq(spread / units.unsqueeze(-1), (matrix @ self._params - null) / units)
        clusters = self._sandwich and self._sandwich.cluster_count
        if shortest.rank < count:
            cause = "linearly dependent" + ", or more than the clusters can test" * bool(clusters)
            raise RankError(f"the restrictions are {cause}; drop the redundant ones")
        wald = shortest.solution.square().sum()
        df = clusters - 1 if clusters else self.df_resid
        return self._test(wald, count, df if (self._use_t if use_f is None else use_f) else None)

    def f_test(self, contrasts: ArrayLike, value: ArrayLike = 0.0) -> HypothesisTest:
        """`wald_test` in its F form. `f_test(["a", "b"])` tests dropping those columns."""
        return self.wald_test(contrasts, value, use_f=True)

    def compare_lr_test(self, restricted: Self) -> HypothesisTest:
        """The likelihood-ratio test against a fit of the same data on fewer columns.

        It ignores `cov_type`.
        """
        dropped = self._check_nested(restricted)
        return self._test(self._likelihood_ratio(restricted).clamp_min(0), dropped, None)

    def delta_method(self, function: Callable[[Tensor], Tensor]) -> Estimates:
        """Estimates of a smooth `function(params)`, a scalar or (k,), written in torch."""

        def flat_function(flat: Tensor) -> Tensor:
            return function(self._shaped(flat)).reshape(-1)

        effect = as_tensor("function(params)", flat_function(self._params))
        gradients = torch.autograd.functional.jacobian(flat_function, self._params)
        gradients = as_tensor("the function's Jacobian", gradients)
        require(gradients.any(-1), "the Jacobian must not be zero", "the delta method fails there")
        return self._combination(effect, gradients, torch.zeros_like(effect))

    def summary(self, *, alpha: float = 0.05) -> str:
        """The fit's measures, and a table of coefficients with 1 - alpha intervals."""
        table = self._estimates._table(self._terms.names, alpha)
        facts: dict[str, object] = {"Observations": "nobs", "Residual df": "df_resid"}
        facts |= self._facts()
        if self._sandwich is not None:
            facts["Covariance type"] = "cov_type"
            facts |= {"Clusters": self._sandwich.cluster_count, "Lags": self._sandwich.maxlags}
        facts |= {"Log-likelihood": "llf", "AIC": "aic", "BIC": "bic"}
        facts["Rows dropped"] = None if self._is_kept is None else len(self._is_kept) - self.nobs
        known = {label: fact for label, fact in facts.items() if fact is not None}
        return summary(self._title(), table, self, known)

    def to_frame(self, *, alpha: float = 0.05) -> Any:
        """The summary's table of coefficients as a pandas frame, indexed by their names."""
        import pandas

        table = self._estimates._table(self._terms.names, alpha)
        columns = {name: self._cast(values).numpy(force=True) for name, values in table.items()}
        return pandas.DataFrame(columns, index=list(table.index))

    def __repr__(self) -> str:
        return f"<{self._title()}: {self.nobs} rows, {len(self.names)} columns>"

    @property
    @abstractmethod
    def _root(self) -> Tensor:
        """G with GG' the covariance. Norms of its rows cannot cancel, as c'Cc can."""

    @property
    @abstractmethod
    def _llf(self) -> Tensor: ...

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Labels and attribute names for the summary."""

    @property
    def _is_exact(self) -> bool:
        """Whether the scale is estimated from residuals that are only rounding errors."""
        return False

    def _likelihood_ratio(self, restricted: Self) -> Tensor:
        return 2 * (self._llf - restricted._llf)

    def _is_same_model(self, other: Self) -> bool:
        """Whether nothing but the columns differs."""
        return torch.allclose(self._weights, other._weights, rtol=1e-6, atol=0)

    @property
    def _terms(self) -> Columns:
        """A name for each flat coefficient."""
        return self._columns

    @property
    def _df(self) -> int | None:
        return self.df_resid if self._use_t else None

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates(self._params, self._root, 0.0, self._df)

    def _shaped(self, flat: Tensor) -> Tensor:
        return self._cast(flat)

    def _rows(self, X: ArrayLike | None) -> Tensor:
        return self._X if X is None else self._columns.read(X)

    def _prediction_terms(
        self, rows: Tensor, X: ArrayLike | None, weights: ArrayLike | None
    ) -> tuple[Tensor, Tensor]:
        """The standard errors of `rows @ params`, and the rows' weights."""
        if weights is None and X is None:
            weights = self._weights
        errors = torch.linalg.vector_norm(rows @ self._root, dim=-1)
        return errors, as_weights(self._of_rows("weights", weights, X), len(rows), rows)

    def _of_rows(self, name: str, value: ArrayLike, X: ArrayLike | None) -> ArrayLike:
        """After a formula, text names a column of the new rows."""
        return look_up(name, value, X if self._columns.encoding else None)

    def _criterion(self, name: str) -> Tensor:
        return self._cast(information_criterion(name, self._llf, self.nobs, len(self._params)))

    def _test(self, chi2: Tensor, count: int, df: int | None) -> HypothesisTest:
        """An F test if there are `df` for its denominator."""
        statistic = chi2 / count if df else chi2
        pvalue = f_pvalue(statistic, count, df) if df else chi2_pvalue(chi2, count)
        return HypothesisTest(self._cast(statistic), self._cast(pvalue), count)

    def _combination(self, effect: Tensor, gradients: Tensor, null: Tensor) -> Estimates:
        root = gradients @ self._root
        return Estimates(self._cast(effect), self._cast(root), self._cast(null), self._df)

    def _hypothesis(self, contrasts: ArrayLike, value: ArrayLike) -> tuple[Tensor, Tensor]:
        size = len(self._params)
        named = [contrasts] if isinstance(contrasts, str) else contrasts
        if isinstance(named, list | tuple) and named and isinstance(named[0], str):
            contrasts = torch.eye(size).to(self._params)[self._terms.find_all(named)]
        matrix = torch.atleast_2d(as_tensor("contrasts", contrasts, self._params.device)).double()
        if matrix.ndim != 2 or matrix.shape[1] != size or not len(matrix):
            raise ShapeError(f"contrasts must have shape (k, {size}), not {tuple(matrix.shape)}")
        require(matrix.any(-1), "a contrast must not be all zeros", "drop it")
        return matrix, as_vector("value", value, len(matrix), matrix, broadcast=True)

    def _check_same_data(self, other: "Fit") -> None:
        is_alike = (self._y.shape, self._y.device) == (other._y.shape, other._y.device)
        if not (is_alike and torch.equal(self._y, other._y)):
            raise InputError("the fits were made on different data; fit both to the same rows")

    def _check_nested(self, restricted: Self) -> int:
        """The number of coefficients that `restricted` drops."""
        if type(restricted) is not type(self):
            raise InputError(f"restricted must be a {type(self).__name__}, not {restricted!r}")
        self._check_same_data(restricted)
        if not self._is_same_model(restricted):
            raise InputError("the fits differ in more than their columns; use the same options")
        dropped = restricted.df_resid - self.df_resid
        if dropped < 1 or not spans(self._X, restricted._X, self._columns.dtype):
            raise InputError(
                "the fits are not nested; pass a fit on fewer columns, each of them a "
                "combination of this fit's"
            )
        return dropped
