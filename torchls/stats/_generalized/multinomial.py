"""Multinomial logistic regression, with the first class as the reference."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls._core.gram import gram
from torchls.errors import InputError, RankError, ShapeError
from torchls.stats._generalized.newton import Likelihood, Optimum, maximize
from torchls.stats._inference.factor import full_rank_factor, inverse
from torchls.stats._inference.fit import Fit
from torchls.stats._inference.sandwich import Sandwich
from torchls.stats._reading.arrays import ArrayLike, as_tensor, as_vector, require
from torchls.stats._reading.columns import Columns, frame_names


def fit_multinomial(
    X: Tensor,
    y: ArrayLike,
    weights: Tensor,
    columns: Columns,
    max_steps: int,
    tolerance: float,
    sandwich: Sandwich | None,
) -> "MultinomialFit":
    counts, classes = _read_classes(y, X)
    if len(classes) < 2:
        raise InputError(f"y holds only the class {classes[0]!r}; at least two are needed")
    if empty := (counts.sum(0) == 0).nonzero().flatten().tolist():
        raise InputError(f"class {classes[empty[0]]!r} is empty; drop it or merge it with another")
    likelihood = _Likelihood(X, X.new_zeros(()), columns, counts * weights.unsqueeze(-1))
    optimum = maximize(likelihood, X.new_zeros(X.shape[1], len(classes) - 1), max_steps, tolerance)
    return MultinomialFit(likelihood, optimum, counts, weights, classes, sandwich)


def _read_classes(y: ArrayLike, X: Tensor) -> tuple[Tensor, tuple[Any, ...]]:
    """Counts (n, K), and the K labels."""
    if np.ndim(y) == 2 and np.shape(y)[1] > 1:
        counts = as_tensor("y", y, X.device).double().clone()
        if len(counts) != len(X):
            raise ShapeError(f"y must have {len(X)} rows, not {len(counts)}")
        is_count = (counts >= 0).all(-1) & counts.any(-1)
        require(is_count, "y must hold counts, not all zero in a row", "drop that row")
        return counts, frame_names(y) or tuple(range(counts.shape[1]))
    labels, classes = _number_labels(y)
    codes = as_vector("y", labels, len(X), X)
    require(codes == codes.round(), "class labels must be integers or strings", "check y")
    if classes is None:
        present = codes.unique().long()
        if gaps := present[:-1][present.diff() > 1].tolist():
            raise InputError(
                f"class {gaps[0] + 1} is empty; number the classes consecutively, or pass strings"
            )
        codes, classes = codes - present[0], tuple(present.tolist())
    require(codes >= 0, "every row must have a class", "drop rows with a missing label")
    return torch.nn.functional.one_hot(codes.long(), len(classes)).to(X), classes


def _number_labels(y: ArrayLike) -> tuple[ArrayLike, tuple[Any, ...] | None]:
    """Categories or strings as numbers, with their labels. Numbers pass through."""
    categorical = y.cat if hasattr(y, "cat") else y
    if hasattr(categorical, "categories"):
        return categorical.codes, tuple(categorical.categories)
    if isinstance(y, Tensor) or (labels := np.asarray(y)).dtype.kind not in "OUS":
        return y, None
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError("y mixes kinds of labels or has missing ones; drop such rows") from None
    return codes, tuple(classes.tolist())


def _with_reference(eta: Tensor) -> Tensor:
    return torch.nn.functional.pad(eta, (1, 0))


@dataclasses.dataclass(frozen=True)
class _Likelihood(Likelihood):
    counts: Tensor

    def deviance(self, eta: Tensor) -> float:
        return -2 * float((self.counts * _with_reference(eta).log_softmax(-1)).sum())

    def step(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        basis, R = self._orthonormal
        probabilities = _with_reference(eta).softmax(-1)
        # 1 - mu as the sum of the other classes, which keeps its digits where mu is nearly 1.
        others = 1 - torch.eye(probabilities.shape[1]).to(eta)
        complements = probabilities @ others
        resid = self.counts * complements - (self.counts @ others) * probabilities
        root, failed = torch.linalg.cholesky_ex(
            self._information(basis, probabilities[:, 1:], complements[:, 1:]), upper=True
        )
        if failed:
            raise RankError("the information matrix is singular; check the weights")
        step = torch.cholesky_solve((resid[:, 1:].mT @ basis).reshape(-1, 1), root, upper=True)
        step = torch.linalg.solve_triangular(R, step.reshape(-1, len(R)).mT, upper=True)
        return step, root @ torch.block_diag(*[R] * eta.shape[1])

    def gains(self, move: Tensor) -> Tensor:
        move = _with_reference(move)
        slowest_seen = move.masked_fill(self.counts == 0, torch.inf).amin(-1, keepdim=True)
        return slowest_seen - move

    def scores(self, optimum: Optimum) -> tuple[Tensor, Tensor]:
        """R of the information, and each row's score times its inverse."""
        expected = _with_reference(optimum.eta).softmax(-1) * self.counts.sum(-1, keepdim=True)
        scores = ((self.counts - expected)[:, 1:, None] * self.X[:, None]).flatten(1)
        root = optimum.information_root
        return root, torch.linalg.solve_triangular(root, scores, upper=True, left=False)

    @cached_property
    def _orthonormal(self) -> tuple[Tensor, Tensor]:
        """X = QR. The information is formed from Q, so that X's conditioning is not squared."""
        R = full_rank_factor(self.X, self.columns)
        return torch.linalg.solve_triangular(R, self.X, upper=True, left=False), R

    def _information(self, basis: Tensor, means: Tensor, complements: Tensor) -> Tensor:
        free, width = means.shape[1], basis.shape[1]
        expected = means * self.counts.sum(-1, keepdim=True)
        blocks = basis.new_empty(free, width, free, width)
        for j in range(free):
            for k in range(j + 1):
                weights = expected[:, j] * (complements[:, j] if j == k else -means[:, k])
                blocks[j, :, k] = blocks[k, :, j] = gram(basis, weights=weights, repeatable=False)
        return blocks.reshape(free * width, free * width)


class MultinomialFit(Fit):
    """The result of `glm(..., family="multinomial")`, laid out as statsmodels' `MNLogit`.

    `params`, `bse`, `tvalues` and `pvalues` have shape (p, K - 1): a column for each class but the
    first. `cov_params()` and contrasts run through the coefficients class by class, and name them
    "class:column". The likelihood of grouped counts is that of the single rows behind them.

    Attributes:
        classes: the K labels, the reference first.
        converged: whether the iteration met its tolerance.
        steps: how many it took.
    """

    def __init__(
        self,
        likelihood: _Likelihood,
        optimum: Optimum,
        y: Tensor,
        weights: Tensor,
        classes: tuple,
        sandwich: Sandwich | None = None,
    ) -> None:
        super().__init__(likelihood.X, y, weights, likelihood.columns, optimum.params.mT.flatten())
        self.classes, self.converged, self.steps = classes, optimum.converged, optimum.steps
        self._counts, self._optimum = likelihood.counts, optimum
        self._log_likelihood = y.new_tensor(-likelihood.deviance(optimum.eta) / 2)
        if sandwich is not None:
            self.cov_type, self._sandwich = sandwich.cov_type, sandwich
            self._root = sandwich.root(*likelihood.scores(optimum))

    @property
    def df_model(self) -> int:
        """The number of coefficients less one intercept a class."""
        return len(self._params) - (len(self.classes) - 1)

    @property
    def llnull(self) -> Tensor:
        """The log-likelihood of intercepts alone."""
        return self._cast(_best_llf(self._counts.sum(0)))

    @property
    def deviance(self) -> Tensor:
        """Twice the log-likelihood's distance from that of a perfect fit."""
        return self._cast(2 * (_best_llf(self._counts) - self._llf))

    @property
    def prsquared(self) -> Tensor:
        """McFadden's pseudo R^2, 1 - llf / llnull."""
        return 1 - self.llf / self.llnull

    def conf_int(self, alpha: float = 0.05) -> Tensor:
        """Lower and upper 1 - alpha confidence limits (K - 1, p, 2)."""
        return super().conf_int(alpha).reshape(-1, len(self.names), 2)

    def predict(self, X: ArrayLike | None = None) -> Tensor:
        """Class probabilities (m, K) at rows X (m, p), by default the fitted ones."""
        return self._cast(_with_reference(self._rows(X) @ self._optimum.params).softmax(-1))

    @cached_property
    def _root(self) -> Tensor:
        return inverse(self._optimum.information_root)

    @property
    def _llf(self) -> Tensor:
        return self._log_likelihood

    @property
    def _terms(self) -> Columns:
        names = tuple(f"{label}:{name}" for label in self.classes[1:] for name in self.names)
        return dataclasses.replace(self._columns, names=names)

    def _shaped(self, flat: Tensor) -> Tensor:
        return self._cast(flat).reshape(-1, len(self.names)).mT

    def _title(self) -> str:
        return f"Multinomial logistic regression against class {self.classes[0]}"

    def _facts(self) -> dict[str, str]:
        return {"Pseudo R-squared": "prsquared", "Converged": "converged"}


def _best_llf(counts: Tensor) -> Tensor:
    """The log-likelihood with each row of counts at its own observed shares."""
    return torch.xlogy(counts, counts / counts.sum(-1, keepdim=True)).sum()
