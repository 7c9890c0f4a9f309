import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm

from tests.stats.helpers import close, dataset, same_attributes, synthetic
from torchls import stats
from torchls.errors import InputError, NoSolutionError


@pytest.mark.parametrize("name", ["stackloss", "ccard", "statecrime"])
def test_matches_statsmodels(name):
    X, y = dataset(name)
    ours, theirs = stats.ols(X, y).get_influence(), sm.OLS(y, X).fit().get_influence()
    names = "hat_matrix_diag resid_press resid_studentized_internal resid_studentized_external"
    same_attributes(ours, theirs, f"{names} dfbeta")
    close(np.array(ours.cooks_distance), np.array(theirs.cooks_distance))
    n, p = X.shape
    assert ours.high_leverage(3).tolist() == list(theirs.hat_matrix_diag > 3 * p / n)
    assert ours.influential().tolist() == list(theirs.cooks_distance[0] > 8 / (n - 2 * p))
    quantiles, ordered = ours.qq()
    close(quantiles, scipy.stats.norm.ppf(np.arange(1, n + 1) / (n + 1)), atol=1e-12)
    close(ordered, np.sort(theirs.resid_studentized_internal))


def test_exact_leverages():
    fit = stats.ols([[-3, -4], [4, 6], [1, 1]], [1, -1, 0])
    close(fit.get_influence().hat_matrix_diag, np.array([5, 8, 5]) / 9, rtol=1e-12)


def test_weighted_deletion_equals_refitting():
    X, y = synthetic(n=12)
    weights = np.linspace(1, 4, 12)
    fit = stats.ols(X, y, weights=weights)
    for row, change in enumerate(fit.get_influence().dfbeta):
        others = np.arange(12) != row
        close(fit.params - change, sm.WLS(y[others], X[others], weights[others]).fit().params)


def test_uncorrelated_residuals_are_an_orthonormal_map():
    X, _ = synthetic(n=7, p=3)
    rows = np.array([stats.ols(X, unit).get_influence().resid_uncorrelated for unit in np.eye(7)])
    close(rows.T @ rows, np.eye(4), atol=1e-12)
    close(rows.T @ X, 0, atol=1e-12)


def test_refusals():
    X, y = synthetic(n=9)
    lone = stats.ols(np.c_[X, np.eye(9)[2]], y).get_influence()
    close(lone.hat_matrix_diag[2], 1)
    for name in ("resid_press", "dfbeta", "cooks_distance", "resid_studentized_internal"):
        with pytest.raises(NoSolutionError, match="row 2 has leverage 1"):
            getattr(lone, name)
    with pytest.raises(InputError, match="rows"):
        _ = stats.ols(X[:5], y[:5]).get_influence().resid_studentized_external
    with pytest.raises(InputError, match="rows"):
        stats.ols(X[:8], y[:8]).get_influence().influential()
    with pytest.raises(InputError, match="correlated"):
        stats.ols(X, y, covariance=np.eye(9) + 0.5).get_influence()


def test_plots_show_the_diagnostics():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    X, y = dataset("stackloss")
    fit = stats.ols(X, y)
    figure = fit.plot_diagnostics(["AIRFLOW"])
    points = [np.array(axes.collections[0].get_offsets()) for axes in figure.axes]
    pyplot.close(figure)
    resid = fit.get_influence().resid_studentized_internal
    close(points[0], np.c_[fit.fittedvalues, resid])
    close(np.sort(points[1], axis=0), np.column_stack(fit.get_influence().qq()))
    close(points[4], np.c_[X["AIRFLOW"], resid])
