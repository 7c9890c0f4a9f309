"""Forward selection and backward elimination of columns."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchls._core.checks import check_choice
from torchls.stats._inference.criteria import CRITERIA, gaussian_llf, information_criterion
from torchls.stats._inference.laws import f_pvalue
from torchls.stats._reading.arrays import ArrayLike, check_alpha
from torchls.stats._selection.subsets import Subsets


class Selection(NamedTuple):
    """The outcome of `select`.

    Attributes:
        columns: the positions of the chosen columns, rising.
        names: their names.
        steps: each column added or dropped, in order, with its p-value or the new criterion.
    """

    columns: list[int]
    names: list[str]
    steps: list[tuple[str, float]]


def select(
    X: ArrayLike,
    y: ArrayLike,
    *,
    method: str = "forward",
    criterion: str = "pvalue",
    alpha: float = 0.05,
    keep: Sequence[str | int] = (),
    weights: ArrayLike | None = None,
) -> Selection:
    """Choose a linear model's columns greedily. P-values of the chosen model are optimistic.

    Args:
        X: (n, p). Going backward needs n > p and full rank; going forward needs neither.
        y: (n,).
        method: "forward" adds the best column at each step, "backward" drops the worst.
        criterion: "pvalue" (the F test of one column), "aic", "aicc", "bic" or "hqic".
        alpha: a column belongs in the model if its p-value is below this.
        keep: names or positions of columns that always stay. A constant column always does.
        weights: (n,), as in `ols`.

    Example:
        >>> X = torch.randn(200, 3)
        >>> y = X[:, 0] + 0.1 * torch.randn(200)
        >>> chosen = select(X, y, method="backward", criterion="bic")
        >>> fit = torchls.stats.ols(X[:, chosen.columns], y)
    """
    check_choice("method", method, ["forward", "backward"])
    check_choice("criterion", criterion, ["pvalue", *CRITERIA])
    check_alpha(alpha)
    subsets = Subsets(X, y, weights)
    columns, everything = subsets.columns, set(range(subsets.width))
    kept = {*columns.find_all(keep), *subsets.constant}
    forward = method == "forward"
    chosen = kept if forward else everything
    subsets.check_estimable(sorted(chosen))
    search = _Search(subsets, criterion, alpha, forward)
    steps = []
    while move := search.best_move(chosen, everything - chosen if forward else chosen - kept):
        column, score = move
        chosen = chosen ^ {column}
        steps.append((columns.names[column], score))
    return Selection(sorted(chosen), [columns.names[j] for j in sorted(chosen)], steps)


class _Search(NamedTuple):
    subsets: Subsets
    criterion: str
    alpha: float
    forward: bool

    def best_move(self, chosen: set[int], candidates: set[int]) -> tuple[int, float] | None:
        """The column to add or drop and its score, or None if no move is an improvement."""
        size = len(chosen) + (1 if self.forward else -1)
        if size >= self.subsets.nobs - (self.criterion == "aicc"):
            return None
        present, _ = self.subsets.fit(sorted(chosen))
        self.subsets.require_noise(present)
        fits = {j: self.subsets.fit(sorted(chosen ^ {j})) for j in sorted(candidates)}
        sums = {j: ssr for j, (ssr, rank) in fits.items() if rank == size}
        if not sums:
            return None
        # The candidates have one size, so every criterion ranks them by their residuals.
        column = min(sums, key=lambda j: float(sums[j]))
        if self.criterion == "pvalue":
            pvalue = self._pvalue(present, sums[column], max(size, len(chosen)))
            return (column, pvalue) if (pvalue < self.alpha) == self.forward else None
        score = self._score(sums[column], size)
        return (column, score) if score < self._score(present, len(chosen)) else None

    def _pvalue(self, one: Tensor, other: Tensor, larger_size: int) -> float:
        df = self.subsets.nobs - larger_size
        return float(f_pvalue(df * (one - other).abs() / torch.minimum(one, other), 1, df))

    def _score(self, ssr: Tensor, size: int) -> float:
        nobs = self.subsets.nobs
        llf = gaussian_llf(ssr, nobs) + self.subsets.llf_shift
        return float(information_criterion(self.criterion, llf, nobs, size))
