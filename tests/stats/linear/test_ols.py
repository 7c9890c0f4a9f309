import pickle
import re

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
import torch
from statsmodels.tools import eval_measures

from tests.stats.helpers import close, dataset, same_attributes, synthetic
from torchls import stats
from torchls.errors import (
    InputError,
    NoSolutionError,
    NotPositiveDefiniteError,
    RankError,
    ShapeError,
)

DATA = ["longley", "stackloss", "diabetes", "ccard", "statecrime", "copper"]
MEASURES = """params bse tvalues pvalues fittedvalues resid ssr ess scale rsquared rsquared_adj
    fvalue f_pvalue llf aic bic df_model df_resid nobs"""


def fit_both(X, y, kind="ols", cov_type="nonrobust"):
    if kind == "wls":
        weights = np.linspace(0.5, 3, len(y))
        model, options = sm.WLS(y, X, weights), {"weights": weights}
    elif kind == "gls":
        covariance = 2 * scipy.linalg.toeplitz(0.6 ** np.arange(len(y)))
        model, options = sm.GLS(y, X, covariance), {"covariance": covariance}
    else:
        model, options = sm.OLS(y, X), {}
    return stats.ols(X, y, cov_type=cov_type, **options), model.fit(cov_type=cov_type)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["ols", "wls", "gls"])
@pytest.mark.parametrize("name", DATA)
def test_matches_statsmodels(name, kind, intercept):
    X, y = dataset(name)
    ours, theirs = fit_both(X if intercept else X.drop(columns="const"), y, kind)
    same_attributes(ours, theirs, MEASURES)
    close(ours.cov_params(), theirs.cov_params())
    close(ours.conf_int(0.1), theirs.conf_int(0.1))
    for criterion in ("aicc", "hqic"):
        expected = getattr(eval_measures, criterion)(theirs.llf, len(y), len(theirs.params))
        close(getattr(ours, criterion), expected)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("name", ["stackloss", "ccard", "diabetes"])
def test_sandwich_matches_statsmodels(name, cov_type):
    ours, theirs = fit_both(*dataset(name), cov_type=cov_type)
    same_attributes(ours, theirs, MEASURES)
    close(ours.cov_params(), theirs.cov_params())
    close(ours.conf_int(), theirs.conf_int())


def test_weighted_sandwich_is_that_of_the_scaled_rows():
    X, y = synthetic()
    roots = np.linspace(1, 2, len(y))
    theirs = sm.OLS(y * roots, X * roots[:, None]).fit()
    close(stats.ols(X, y, weights=roots**2, cov_type="HC3").cov_params(), theirs.cov_HC3)


# Each problem's powers of x; Longley has six columns of its own.
NIST = {"Filip": range(11), "Longley": None, "NoInt1": [1], "NoInt2": [1], "Norris": range(2)}
NIST |= {"Pontius": range(3)} | {f"Wampler{k}": range(6) for k in range(1, 6)}


@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(name, public_data):
    path = public_data("nist-strd") / f"{name}.dat"
    text, data = path.read_text(), np.loadtxt(path, skiprows=60)
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)\s+(\S+)", text, re.M), dtype=float)
    X = sm.add_constant(data[:, 1:]) if NIST[name] is None else data[:, 1:] ** list(NIST[name])
    fit = stats.ols(X, data[:, 0])
    close(fit.params, certified[:, 0])
    close(fit.bse, certified[:, 1], atol=0 if certified[:, 1].all() else 1e-8)
    close(fit.rsquared, float(re.search(r"R-Squared\s+(\S+)", text)[1]))


def test_dummies_count_as_an_intercept():
    X, y = synthetic()
    dummies = np.column_stack([np.eye(3)[np.arange(len(y)) % 3], X[:, 1:]])
    same_attributes(*fit_both(dummies, y), MEASURES)
    explicit = np.column_stack([X[:, 0], dummies[:, 1:]])
    close(*(stats.ols(design, y, cov_type="HC1").fvalue for design in (dummies, explicit)))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_contrasts(cov_type):
    ours, theirs = fit_both(*dataset("stackloss"), cov_type=cov_type)
    matrix, value = np.array([[0, 1, -1, 0], [0, 0, 2, 1.0]]), np.array([0.2, 1])
    test, expected = ours.t_test(matrix, value), theirs.t_test((matrix, value))
    same_attributes(test, expected, "effect sd tvalue pvalue")
    close(test.conf_int(0.2), expected.conf_int(0.2))
    for use_f in (None, True, False):
        expected = theirs.wald_test((matrix, value), use_f=use_f, scalar=True)
        same_attributes(ours.wald_test(matrix, value, use_f=use_f), expected, "statistic pvalue")
    close(ours.f_test("AIRFLOW").fvalue, ours.tvalues[1] ** 2)


@pytest.mark.parametrize("kind", ["ols", "wls", "gls"])
def test_nested_tests(kind):
    X, y = dataset("diabetes")
    dropped = ["age", "s3", "s6"]
    ours, theirs = fit_both(X, y, kind)
    our_small, their_small = fit_both(X.drop(columns=dropped), y, kind)
    close(ours.compare_f_test(our_small), theirs.compare_f_test(their_small))
    close(ours.f_test(dropped), theirs.compare_f_test(their_small))
    close(ours.compare_lr_test(our_small), theirs.compare_lr_test(their_small))


@pytest.mark.parametrize("kind", ["ols", "wls"])
def test_prediction_intervals(kind):
    X, y = dataset("ccard")
    ours, theirs = fit_both(X, y, kind)
    new = {"weights": np.arange(1.0, 4)} if kind == "wls" else {}
    rows = X[:3].to_numpy() * 1.1
    for got, expected in (
        (ours.get_prediction(), theirs.get_prediction()),
        (ours.get_prediction(rows, **new), theirs.get_prediction(rows, **new)),
    ):
        same_attributes(got, expected, "predicted_mean se_mean se_obs")
        for obs in (False, True):
            close(got.conf_int(obs=obs, alpha=0.1), expected.conf_int(obs=obs, alpha=0.1))


def test_delta_method():
    fit = stats.ols(*synthetic())
    b = fit.params
    gradient = torch.tensor([0, 1 / b[2], -b[1] / b[2] ** 2, 0])
    ratio = fit.delta_method(lambda params: params[1] / params[2])
    close(ratio.effect, [b[1] / b[2]])
    close(ratio.sd, [(gradient @ fit.cov_params() @ gradient).sqrt()])
    close(fit.delta_method(lambda params: 2 * params).cov(), 4 * fit.cov_params())


def test_sampling_laws_by_simulation():
    rng = np.random.default_rng(0)
    n, p, runs = 12, 3, 300
    outcomes = []
    for _ in range(runs):
        X, y = rng.normal(size=(n, p)), rng.normal(size=n)  # the true coefficients are zero
        fit = stats.ols(X, y)
        low, high = fit.conf_int(0.2)[0]
        errors = [fit.ssr / n, 1 + fit.fittedvalues.square().mean(), 1 + fit.params.square().sum()]
        outcomes.append([low < 0 < high, fit.f_pvalue, fit.scale, *errors, *fit.learning_curve()])
    coverage, pvalue, scale, *curves = np.array(outcomes, dtype=float).mean(0)
    close([coverage, pvalue, scale], [0.8, 0.5, 1], atol=0.05)
    close(curves[:3], curves[3:], rtol=0.07)


def test_noise_variances():
    fit = stats.ols(*synthetic(n=20, p=4))
    for method, divisor in {"mle": 20, "unbiased": 16, "least_mse": 18}.items():
        close(fit.noise_variance(method), fit.ssr / divisor)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_gradients(cov_type):
    X, y = (torch.tensor(array, requires_grad=True) for array in synthetic(n=8, p=2))
    weights = torch.linspace(1, 2, 8, dtype=torch.float64, requires_grad=True)

    def measures(X, y, weights):
        fit = stats.ols(X, y, weights=weights, cov_type=cov_type)
        return fit.params, fit.bse, fit.llf

    assert torch.autograd.gradcheck(measures, (X, y, weights), fast_mode=True)


def test_summary_and_pickle():
    fit = pickle.loads(pickle.dumps(stats.ols(*dataset("stackloss"))))
    lines = fit.summary().splitlines()
    assert lines[0] == "Ordinary least squares"
    assert lines[-3].split()[:3] == ["AIRFLOW", "0.71564", "0.134858"]


def test_exact_fit_has_coefficients_but_no_likelihood():
    X, _ = synthetic()
    fit = stats.ols(X, X @ [1, 2, 3, 0.1])
    close(fit.params, [1, 2, 3, 0.1])
    assert "undefined" in fit.summary()
    assert not stats.ols(X, 0 * X[:, 0]).pvalues.isnan().any()
    for name in ("llf", "aic", "fvalue"):
        with pytest.raises(NoSolutionError, match="exact"):
            getattr(fit, name)


X, y = synthetic(n=20)
LONE = np.column_stack([X, np.eye(20)[3]])
REFUSALS = [
    (RankError, r"\['x1', 'x2', 'x4'\]", lambda: stats.ols(np.c_[X, X[:, 1] - X[:, 2]], y)),
    (RankError, "collinear", lambda: stats.ols(np.c_[X, X[:, 1] / 3].astype("float32"), y)),
    (RankError, r"\['x4'\]", lambda: stats.ols(np.c_[X, 0 * y], y)),
    (RankError, "more rows", lambda: stats.ols(X[:4], y[:4])),
    (InputError, "positive", lambda: stats.ols(X, y, weights=-np.ones(20))),
    (InputError, "only one", lambda: stats.ols(X, y, weights=y**2, covariance=np.eye(20))),
    (ShapeError, "covariance", lambda: stats.ols(X, y, covariance=np.eye(3))),
    (NotPositiveDefiniteError, "covariance", lambda: stats.ols(X, y, covariance=-np.eye(20))),
    (InputError, "cov_type", lambda: stats.ols(X, y, cov_type="HC4")),
    (NoSolutionError, "row 3 has leverage 1", lambda: stats.ols(LONE, y, cov_type="HC2")),
    (InputError, "alpha", lambda: stats.ols(X, y).conf_int(95)),
    (InputError, "zeros", lambda: stats.ols(X, y).t_test([0, 0, 0, 0])),
    (InputError, "must name", lambda: stats.ols(X, y).t_test("x9")),
    (ShapeError, "contrasts", lambda: stats.ols(X, y).t_test([1, 0])),
    (RankError, "dependent", lambda: stats.ols(X, y).f_test(["x1", "x1"])),
    (InputError, "Jacobian", lambda: stats.ols(X, y).delta_method(lambda b: 0 * b[0])),
    (NoSolutionError, "does not vary", lambda: stats.ols(X, np.full(20, 0.1)).rsquared),
    (NoSolutionError, "intercept alone", lambda: stats.ols(X[:, :1], y).fvalue),
    (InputError, "AICc", lambda: stats.ols(X[:5], y[:5]).aicc),
    (InputError, "HQ", lambda: stats.ols(X[:2, :1], y[:2]).hqic),
    (InputError, "nobs", lambda: stats.ols(X, y).learning_curve(5)),
    (InputError, "nested", lambda: stats.ols(X[:, :3], y).compare_f_test(stats.ols(X[:, 3], y))),
    (InputError, "nested", lambda: stats.ols(X[:, :3], y).compare_f_test(stats.ols(X, y))),
    (InputError, "different data", lambda: stats.ols(X, y).compare_lr_test(stats.ols(X[:, 0], -y))),
]


@pytest.mark.parametrize(("error", "message", "call"), REFUSALS)
def test_refusals(error, message, call):
    with pytest.raises(error, match=message):
        call()
