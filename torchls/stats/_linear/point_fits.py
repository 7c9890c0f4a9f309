"""Linear fits under Laplace noise, uniform noise or a Laplace prior.

None is smooth, so each is handed to one of SciPy's exact active-set solvers on the CPU.
"""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls.errors import NoSolutionError
from torchls.solvers import lstsq
from torchls.stats._inference.factor import is_exact, triangular_factor
from torchls.stats._reading.arrays import ArrayLike, check_positive
from torchls.stats._reading.columns import Columns, OnColumns, read_data

# The largest residual that the linear program is given, in typical ones.
_WIDEST_RANGE = 1e9


@dataclasses.dataclass(frozen=True)
class PointFit(OnColumns):
    """Coefficients without standard errors or gradients.

    Attributes:
        params: (p,). Other coefficients may fit equally well.
        resid: (n,), y - X @ params.
        scale: the noise's size: the mean absolute residual from `lad`, the largest from
            `minimax`, and the mean square from `lasso`.
    """

    params: Tensor
    resid: Tensor = dataclasses.field(repr=False)
    scale: Tensor
    _columns: Columns = dataclasses.field(repr=False)

    @full_precision
    def predict(self, X: ArrayLike) -> Tensor:
        """X @ params, (m,) for X (m, p)."""
        return self._columns.read(X).to(self.params) @ self.params


@torch.no_grad()
def lad(X: ArrayLike, y: ArrayLike) -> PointFit:
    """Least absolute deviations: median regression, the maximum likelihood under Laplace noise.

    X is (n, p) of any rank and y (n,). A linear program gives the exact minimum.
    """
    design, response, columns = read_data(X, y)
    params = _minimize_norm(design, response, largest=False)
    resid = (response - design @ params).to(columns.dtype)
    return PointFit(params.to(resid), resid, resid.abs().mean(), columns)


@torch.no_grad()
def minimax(X: ArrayLike, y: ArrayLike, *, bound: float | None = None) -> PointFit:
    """Make the largest absolute residual least: the maximum likelihood under uniform noise.

    X is (n, p) of any rank and y (n,). If the noise is known to lie within `bound` of zero and no
    coefficients allow that, `NoSolutionError` is raised.
    """
    if bound is not None:
        check_positive("bound", bound)
    design, response, columns = read_data(X, y)
    params = _minimize_norm(design, response, largest=True)
    resid = (response - design @ params).to(columns.dtype)
    largest = resid.abs().max()
    if bound is not None and largest > bound * (1 + 1e-9):
        raise NoSolutionError(
            f"no coefficients keep every residual within {bound:g}; "
            f"the least possible bound is {float(largest):g}"
        )
    return PointFit(params.to(resid), resid, largest, columns)


@torch.no_grad()
def lasso(X: ArrayLike, y: ArrayLike, penalty: float) -> PointFit:
    """Minimise |y - Xb|^2 + penalty * |b|_1: the posterior mode under a Laplace prior.

    X is (n, p) of any rank and y (n,). Every column is penalized, so centre X and y in place of
    an intercept. The penalty is twice the noise variance over the prior's scale, or 2n times
    scikit-learn's alpha. The cost grows as p^3.
    """
    from scipy.optimize import nnls

    check_positive("penalty", penalty)
    design, response, columns = read_data(X, y)
    unit = float(response.norm()) or 1.0
    compressed = triangular_factor(torch.column_stack([design, response / unit]))
    signed = torch.cat([compressed[:, :-1], -compressed[:, :-1]], dim=1)
    # The fitted values are the shortest vector f with |X'(y - f)| <= penalty / 2. Such a
    # least-distance problem is dual to one of non-negative least squares.
    limits = compressed[:, -1] @ signed - penalty / (2 * unit)
    system = torch.vstack([signed, limits])
    target = np.eye(len(system))[-1]
    solution, _ = nnls(system.numpy(force=True), target, maxiter=100 * len(limits))
    multipliers = design.new_tensor(solution)
    positive, negative = (multipliers * unit / (1 - limits @ multipliers)).chunk(2)
    resid = (response - design @ (positive - negative)).to(columns.dtype)
    return PointFit((positive - negative).to(resid), resid, resid.square().mean(), columns)


def _minimize_norm(X: Tensor, y: Tensor, *, largest: bool) -> Tensor:
    """Minimise the sum, or the largest, of the absolute residuals."""
    # The solver's tolerances are absolute, so it sees unit columns and residuals of typical size 1.
    # If wild outliers made those of least squares far too large, another round gets the digits.
    units = X.abs().amax(0)
    units = torch.where(units > 0, units, 1)
    rows = (X / units).mT.numpy(force=True)
    params, last_unit = lstsq(X, y).solution, math.inf
    while True:
        resid = y - X @ params
        sizes = resid.abs()
        unit = float(sizes.max() if largest else max(sizes.median(), sizes.max() / _WIDEST_RANGE))
        if not 0 < unit < last_unit / 100 or is_exact(resid.square().sum(), y.norm()):
            return params
        shift = _solve_program(rows, (resid / unit).numpy(force=True), largest)
        params, last_unit = params + X.new_tensor(shift) * unit / units, unit


def _solve_program(rows: np.ndarray, target: np.ndarray, largest: bool) -> np.ndarray:
    from scipy.optimize import linprog

    # The dual program, max y'd subject to X'd = 0 and d in the dual norm's unit ball, has only
    # p equations. Their multipliers are the coefficients.
    ball: dict = {"bounds": (-1, 1)}
    if largest:  # d = its positive part less its negative part
        target, rows = np.hstack([target, -target]), np.hstack([rows, -rows])
        ball = {"A_ub": np.ones((1, len(target))), "b_ub": [1.0], "bounds": (0, None)}
    result = linprog(-target, A_eq=rows, b_eq=np.zeros(len(rows)), method="highs-ipm", **ball)
    if not result.success:
        raise NoSolutionError(f"the linear program failed ({result.message}); centre the columns")
    return -result.eqlin.marginals
