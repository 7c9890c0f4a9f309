"""How much each row matters to a linear fit, without refitting, and plots of it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchls.errors import InputError, NoSolutionError
from torchls.stats._inference.factor import require_noise
from torchls.stats._inference.laws import f_pvalue
from torchls.stats._reading.arrays import check_positive

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABELLED_ROWS = 3
# Leverages this close to 1 are 1 but for rounding.
_FULL_LEVERAGE = 1e-13


def unexplained_share(Q: Tensor, needed_for: str) -> Tensor:
    """1 - h for each row, refusing the rows that the fit must pass through."""
    share = 1 - Q.square().sum(-1)
    if rows := (share < _FULL_LEVERAGE).nonzero().flatten().tolist():
        raise NoSolutionError(
            f"row {rows[0]} has leverage 1, so {needed_for} is undefined; "
            "drop the row and the column that only it determines"
        )
    return share


class CooksDistance(NamedTuple):
    """Cook's distances (n,), and their upper tail areas under F(p, n - p)."""

    distance: Tensor
    pvalue: Tensor


class Influence:
    """Row diagnostics of a linear fit, each of shape (n,) unless it says otherwise.

    Residuals are multiplied by the root of their weight. Whatever divides by 1 - leverage raises
    `NoSolutionError` if a row has leverage 1.
    """

    def __init__(
        self, Q: Tensor, R: Tensor, resid: Tensor, is_exact: bool, dtype: torch.dtype
    ) -> None:
        self._Q, self._R, self._resid = Q, R, resid
        self._is_exact, self._dtype = is_exact, dtype
        self._n, self._p = Q.shape

    @property
    def hat_matrix_diag(self) -> Tensor:
        """Leverages, which lie in [0, 1] and sum to p."""
        return self._Q.square().sum(-1).clamp_max(1).to(self._dtype)

    @property
    def resid_press(self) -> Tensor:
        """Each row's error under the fit that leaves it out."""
        return (self._resid / self._share).to(self._dtype)

    @property
    def resid_studentized_internal(self) -> Tensor:
        """Residuals over their standard errors."""
        return self._studentized.to(self._dtype)

    @property
    def resid_studentized_external(self) -> Tensor:
        """The same with the noise estimated without each row: t(n - p - 1). Needs n > p + 1."""
        df = self._n - self._p
        if df < 2:
            raise InputError(f"externally studentized residuals need over {self._p + 1} rows")
        others = (df - self._studentized.square()).clamp_min(0)
        return (self._studentized * ((df - 1) / others).sqrt()).to(self._dtype)

    @property
    def resid_uncorrelated(self) -> Tensor:
        """(n - p,), the residuals in an orthonormal basis, where Gaussian ones are independent."""
        rotated = torch.ormqr(*torch.geqrf(self._Q), self._resid.unsqueeze(-1), transpose=True)
        return rotated[self._p :, 0].to(self._dtype)

    @property
    def dfbeta(self) -> Tensor:
        """(n, p), the coefficients less those of the fit that leaves out each row."""
        directions = torch.linalg.solve_triangular(self._R, self._Q.mT, upper=True)
        return (directions * (self._resid / self._share)).mT.to(self._dtype)

    @property
    def cooks_distance(self) -> CooksDistance:
        """How far leaving out each row moves the fit: a pair, as in statsmodels."""
        odds = self.hat_matrix_diag / self._share
        distance = (self._studentized.square() * odds / self._p).to(self._dtype)
        return CooksDistance(distance, f_pvalue(distance, self._p, self._n - self._p))

    def high_leverage(self, factor: float = 2.0) -> Tensor:
        """A mask of the rows whose leverage is over `factor` times the mean, p / n."""
        check_positive("factor", factor)
        return self.hat_matrix_diag > factor * self._p / self._n

    def influential(self) -> Tensor:
        """A mask of the rows whose Cook's distance is over 8 / (n - 2p). Needs n > 2p."""
        if self._n <= 2 * self._p:
            raise InputError(f"the cut-off needs over {2 * self._p} rows; read cooks_distance")
        return self.cooks_distance.distance > 8 / (self._n - 2 * self._p)

    def qq(self) -> tuple[Tensor, Tensor]:
        """Normal quantiles at k / (n + 1), and the sorted studentized residuals."""
        levels = torch.arange(1, self._n + 1).to(self._resid) / (self._n + 1)
        quantiles = torch.special.ndtri(levels).to(self._dtype)
        return quantiles, self.resid_studentized_internal.sort().values

    @cached_property
    def _share(self) -> Tensor:
        return unexplained_share(self._Q, "the fit without it")

    @cached_property
    def _studentized(self) -> Tensor:
        require_noise(self._is_exact)
        scale = self._resid.square().sum() / (self._n - self._p)
        return self._resid / (scale * self._share).sqrt()


def diagnostic_figure(
    influence: Influence, fitted: Tensor, columns: Mapping[str, Tensor]
) -> "Figure":
    """One scatter plot a panel, with the rows of largest Cook's distance numbered."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib; pip install 'torchls[plot]'") from error

    resid = influence.resid_studentized_internal
    quantiles = influence.qq()[0][resid.argsort().argsort()]  # back in the order of the rows
    label = "Studentized residual"
    # Each panel: the x label and values, the y label and values, a reference line's slope.
    panels = [
        ("Fitted value", fitted, label, resid, 0),
        ("Normal quantile", quantiles, label, resid, 1),
        ("Fitted value", fitted, "Root of |studentized residual|", resid.abs().sqrt(), None),
        ("Leverage", influence.hat_matrix_diag, label, resid, 0),
        *((name, values, label, resid, 0) for name, values in columns.items()),
    ]
    notable = influence.cooks_distance.distance.argsort(descending=True)[:_LABELLED_ROWS].tolist()
    height = math.ceil(len(panels) / 2)
    figure = pyplot.figure(figsize=(9, 3.4 * height), layout="constrained")
    for place, (x_label, x, y_label, y, slope) in enumerate(panels, start=1):
        axes = figure.add_subplot(height, 2, place, xlabel=x_label, ylabel=y_label)
        across, up = x.numpy(force=True), y.numpy(force=True)
        axes.scatter(across, up, s=12, alpha=0.7)
        if slope is not None:
            centre = float(across.mean())
            axes.axline((centre, slope * centre), slope=slope, color="gray", linewidth=0.8)
        for row in notable:
            axes.annotate(str(row), (across[row], up[row]), fontsize=8)
    return figure
