import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.linear_model import LassoLars, QuantileRegressor

from tests.stats.helpers import close, dataset, synthetic
from torchls import stats
from torchls.errors import NoSolutionError


@pytest.mark.parametrize("name", ["stackloss", "engel", "diabetes"])
def test_lad_matches_scikit_learn(name):
    X, y = dataset(name)
    theirs = QuantileRegressor(alpha=0, fit_intercept=False).fit(X, y)
    ours = stats.lad(X, y)
    resid = y - theirs.predict(X)
    close(ours.params, theirs.coef_, rtol=1e-7)  # these data have one minimiser
    close(ours.predict(X), y - resid, rtol=1e-7)
    close(ours.resid, resid, atol=1e-6)
    close(ours.scale, resid.abs().mean(), rtol=1e-9)


@pytest.mark.parametrize("name", ["stackloss", "engel", "diabetes"])
def test_minimax_matches_the_primal_program(name):
    X, y = dataset(name)
    rows = np.c_[np.vstack([X, -X]), -np.ones(2 * len(y))]
    best = linprog(np.eye(rows.shape[1])[-1], rows, np.r_[y, -y], bounds=(None, None)).fun
    close(stats.minimax(X, y, bound=best).scale, best, rtol=1e-9)
    with pytest.raises(NoSolutionError, match="least possible bound"):
        stats.minimax(X, y, bound=0.99 * best)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_an_intercept_alone_gives_the_median_and_midrange(unit):
    y = unit * np.array([3, -1, 4, 1, 50.0])
    close(stats.lad(np.ones(5), y).params, [3 * unit])
    close(stats.minimax(np.ones(5), y).params, [24.5 * unit])


def test_lad_ignores_the_size_of_an_outlier():
    X, y = synthetic()
    near, far = (stats.lad(X, np.r_[size, y[1:]]).params for size in (1e2, 1e9))
    close(far, near, rtol=1e-5)


@pytest.mark.parametrize("rows", [8, 442])
@pytest.mark.parametrize("alpha", [0.1, 5, 100, 1e5])
def test_lasso_matches_scikit_learn(alpha, rows):
    X, y = (values.to_numpy()[:rows] for values in dataset("diabetes"))
    X, y = X - X.mean(0), y - y.mean()
    expected = LassoLars(alpha, fit_intercept=False).fit(X, y).coef_
    close(stats.lasso(X, y, 2 * rows * alpha).params, expected, atol=1e-12)
