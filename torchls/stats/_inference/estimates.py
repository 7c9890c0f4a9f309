"""What tests and predictions return."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls.stats._inference.laws import interval, two_sided_pvalue
from torchls.stats._inference.table import Table, limit_columns


class HypothesisTest(NamedTuple):
    """An F or chi-squared test of `df` restrictions. A small `pvalue` speaks against them."""

    statistic: Tensor
    pvalue: Tensor
    df: int

    @property
    def fvalue(self) -> Tensor:
        """statsmodels' name for the statistic of an F test."""
        return self.statistic


@dataclasses.dataclass(frozen=True, repr=False)
class Estimates:
    """k estimates `effect` (k,), each with a t or z test against its value under the null."""

    effect: Tensor
    _root: Tensor  # times its transpose, the covariance
    _null: Tensor | float
    _df: int | None  # None for the normal law

    @property
    def sd(self) -> Tensor:
        """Standard errors (k,)."""
        return torch.linalg.vector_norm(self._root, dim=-1)

    @property
    def tvalue(self) -> Tensor:
        """The t or z statistics (k,). An exact fit gives infinity, or zero at the null value."""
        distance = self.effect - self._null
        return distance / torch.where((distance == 0) & (self.sd == 0), 1, self.sd)

    @property
    def pvalue(self) -> Tensor:
        """Two-sided p-values (k,)."""
        return two_sided_pvalue(self.tvalue, self._df)

    @full_precision
    def cov(self) -> Tensor:
        """The joint covariance (k, k)."""
        return self._root @ self._root.mT

    def conf_int(self, alpha: float = 0.05) -> Tensor:
        """Lower and upper 1 - alpha confidence limits (k, 2)."""
        return interval(self.effect, self.sd, self._df, alpha)

    def _table(self, labels: Sequence[str], alpha: float) -> Table:
        law = "z" if self._df is None else "t"
        tests = {"coef": self.effect, "std err": self.sd, law: self.tvalue}
        limits = limit_columns(self.conf_int(alpha), alpha)
        return Table(labels, tests | {f"P>|{law}|": self.pvalue} | limits)

    def __repr__(self) -> str:
        return repr(self._table([f"c{row}" for row in range(len(self.effect))], 0.05))


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A fit's prediction at m rows. Every attribute has shape (m,).

    Attributes:
        predicted_mean: the expected response.
        se_mean: its standard error.
        var_resid: the estimated variance of a response about its mean.
    """

    predicted_mean: Tensor
    se_mean: Tensor
    var_resid: Tensor
    _df: int | None = dataclasses.field(repr=False)

    @property
    def se_obs(self) -> Tensor:
        """The standard error of predicting a new response."""
        return (self.se_mean.square() + self.var_resid).sqrt()

    def conf_int(self, *, obs: bool = False, alpha: float = 0.05) -> Tensor:
        """1 - alpha limits (m, 2) for the mean, or with `obs` for a new response."""
        return interval(self.predicted_mean, self.se_obs if obs else self.se_mean, self._df, alpha)
