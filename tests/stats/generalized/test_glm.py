import pickle

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from statsmodels.genmod.families import links

from tests.stats.helpers import close, dataset, same_attributes, synthetic
from torchls import stats
from torchls.errors import ConvergenceWarning, InputError, NoSolutionError, RankError
from torchls.stats._generalized.links import find_link

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.DomainWarning", "ignore:divide by zero"
)

F = sm.families
MEASURES = """params bse tvalues pvalues fittedvalues scale deviance null_deviance pearson_chi2 llf
    aic df_model df_resid resid_response resid_pearson resid_deviance"""
CASES = [
    ("stackloss", "gaussian", {}, F.Gaussian()),
    ("stackloss", "gaussian", {"link": "log"}, F.Gaussian(links.Log())),
    ("stackloss", "gaussian", {"link": "inverse"}, F.Gaussian(links.InversePower())),
    ("spector", "binomial", {}, F.Binomial()),
    ("spector", "bernoulli", {"link": "probit"}, F.Binomial(links.Probit())),
    ("spector", "binomial", {"link": "cloglog"}, F.Binomial(links.CLogLog())),
    ("spector", "binomial", {"link": "loglog"}, F.Binomial(links.LogLog())),
    ("cpunish", "poisson", {}, F.Poisson()),
    ("randhie", "poisson", {}, F.Poisson()),
    ("diabetes", "poisson", {"link": "sqrt"}, F.Poisson(links.Sqrt())),
    ("diabetes", "poisson", {"link": "identity"}, F.Poisson(links.Identity())),
    ("scotland", "gamma", {}, F.Gamma()),
    ("scotland", "gamma", {"link": "log"}, F.Gamma(links.Log())),
    ("scotland", "gamma", {"link": ("power", 0.3)}, F.Gamma(links.Power(0.3), check_link=False)),
    ("scotland", "inverse_gaussian", {}, F.InverseGaussian()),
    ("cpunish", "negative_binomial", {"alpha": 0.4}, F.NegativeBinomial(alpha=0.4)),
    (
        "scotland",
        "negative_binomial",
        {"alpha": 0.1, "link": "negative_binomial"},
        F.NegativeBinomial(links.NegativeBinomial(0.1), alpha=0.1),
    ),
]


def reference(X, y, family, scale=None, **options):
    """statsmodels' fit, run until its coefficients settle too."""
    model = sm.GLM(y, X, family, **options)
    return model.fit(tol_criterion="params", atol=0, rtol=1e-10, scale=scale)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("name", "family", "options", "their_family"), CASES)
def test_matches_statsmodels(name, family, options, their_family, weighted):
    X, y = dataset(name)
    weights = 1.0 + np.arange(len(y)) % 3 if weighted else None
    theirs = reference(X, y, their_family, var_weights=weights)
    expected = theirs.get_prediction(X[:5])
    for method in ("irls", "newton"):
        ours = stats.glm(X, y, family, weights=weights, method=method, **options)
        assert ours.converged
        same_attributes(ours, theirs, "params bse scale deviance null_deviance llf aic")
        same_attributes(ours, theirs, MEASURES, atol=1e-7)
        close(ours.bic, theirs.bic_llf)
        close(ours.conf_int(), theirs.conf_int())
        prediction = ours.get_prediction(X[:5])
        same_attributes(prediction, expected, "predicted_mean se_mean")
        close(prediction.conf_int(), np.sort(expected.conf_int()))


@pytest.mark.parametrize(("link", "theirs"), [("logit", links.Logit()), ("logc", links.LogC())])
def test_grouped_binomial(link, theirs):
    X, y = dataset("star98")
    X = X if link == "logit" else X[["const", "PERASIAN"]]
    expected = reference(X, y, F.Binomial(theirs))
    trials = y.sum(axis=1)
    for fit in (
        stats.glm(X, y, "binomial", link=link),
        stats.glm(X, y["NABOVE"] / trials, "binomial", link=link, weights=trials),
    ):
        same_attributes(fit, expected, "params bse deviance null_deviance llf resid_pearson")


def test_offset_and_scale():
    X, y = dataset("cpunish")
    offset = np.log(np.linspace(1, 5, len(y)))
    ours = stats.glm(X, y, "poisson", offset=offset)
    theirs = reference(X, y, F.Poisson(), offset=offset)
    same_attributes(ours, theirs, MEASURES)
    close(ours.predict(X[:3], offset=offset[:3]), theirs.fittedvalues[:3])
    close(ours.rsquared, 1 - theirs.deviance / theirs.null_deviance)
    with pytest.raises(InputError, match="offset"):
        ours.predict(X[:3])
    quasi = stats.glm(X, y, "poisson", scale="X2")
    same_attributes(quasi, reference(X, y, F.Poisson(), scale="X2"), "scale bse")
    exponential = stats.glm(X, y, "exponential", link="log")
    same_attributes(exponential, reference(X, y, F.Gamma(links.Log()), scale=1.0), "bse llf")


def test_matches_scikit_learn():
    X, y = dataset("diabetes")
    options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-12}
    close(stats.glm(X, y, "poisson").params, PoissonRegressor(alpha=0, **options).fit(X, y).coef_)
    logistic = LogisticRegression(C=np.inf, **options).fit(X, y > 140)
    close(stats.glm(X, y > 140, "binomial").params, logistic.coef_[0])


def test_nested_and_wald_tests():
    X, y = dataset("scotland")
    ours, theirs = stats.glm(X, y, "gamma"), reference(X, y, F.Gamma())
    small = stats.glm(X.iloc[:, :5], y, "gamma")
    test = ours.compare_lr_test(small)
    close(test.statistic, (small.deviance - theirs.deviance) / theirs.scale)
    assert test.df == 3
    expected = theirs.wald_test(np.eye(8)[5:], scalar=True)
    same_attributes(ours.wald_test(list(X.columns[5:])), expected, "statistic pvalue")
    with pytest.raises(InputError, match="more than their columns"):
        ours.compare_lr_test(stats.glm(X.iloc[:, :5], y, "gamma", link="log"))


LINKS = ["identity", "log", "sqrt", "inverse", "inverse_squared", "logit", "probit", "cloglog"]
LINKS += ["loglog", "logc", "negative_binomial", ("power", 0), ("power", 1.5)]
LINKS += [("odds_power", 0), ("odds_power", 0.5), ("odds_power", -0.3)]


@pytest.mark.parametrize("name", LINKS)
def test_links_round_trip_with_true_slopes(name):
    link = find_link(name, 0.7)
    mu = torch.linspace(0.01, 0.99, 30, dtype=torch.float64)
    eta = link.forward(mu).requires_grad_()
    close(link.inverse(eta), mu, rtol=1e-12)
    close(link.complement(eta), 1 - mu, rtol=1e-12)
    close(link.slope(eta), torch.autograd.grad(link.inverse(eta).sum(), eta)[0], rtol=1e-11)


def test_odds_power_recovers_its_own_means():
    X = np.c_[np.ones(30), np.linspace(-1, 1, 30)]
    odds = (1 + 0.5 * X @ [0.3, 1.2]) ** 2
    close(stats.glm(X, odds / (1 + odds), "binomial", link=("odds_power", 0.5)).params, [0.3, 1.2])


def test_a_column_that_the_starting_sample_misses():
    X, _ = synthetic(n=8000, p=3)
    X[:, 2] = np.arange(8000) % 2
    y = np.random.default_rng(1).poisson(np.exp(X @ [0.1, 0.3, 0.5]))
    same_attributes(stats.glm(X, y, "poisson"), reference(X, y, F.Poisson()), "params bse")


@pytest.mark.parametrize("method", ["irls", "newton"])
def test_ill_conditioned_columns_give_the_same_means(method):
    x = np.linspace(-1, 1, 200)
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(2 * x)))
    raw, centred = (np.vander(x + shift, 6) for shift in (20, 0))
    fits = [stats.glm(X, y, "negative_binomial", method=method) for X in (raw, centred)]
    assert fits[0].converged
    close(fits[0].fittedvalues, fits[1].fittedvalues, rtol=1e-5)


def is_separated(X, y):
    signed = X * (2 * y - 1)[:, None]
    best = scipy.optimize.linprog(-signed.sum(0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return -best.fun > 1e-7


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_agrees_with_a_linear_program(link):
    outcomes = set()
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(20), rng.normal(size=(20, 2)), np.arange(20) < 4]
        y = rng.random(20) < 1 / (1 + np.exp(-X @ [0, 2, -1, 1]))
        outcomes.add(is_separated(X, y))
        if is_separated(X, y):
            with pytest.raises(NoSolutionError, match="separation"):
                stats.glm(X, y, "binomial", link=link)
        else:
            assert stats.glm(X, y, "binomial", link=link).converged
    assert outcomes == {True, False}


def test_separation_names_the_column():
    X, y = dataset("cpunish")
    X = X.assign(abolished=np.arange(len(y)) < 3)
    with pytest.raises(NoSolutionError, match=r"separation.*\['abolished'\]"):
        stats.glm(X, y.mask(X["abolished"], 0), "poisson")


def test_an_extreme_row_is_not_separation():
    X, y = dataset("spector")
    far = np.vstack([X, [1, 1e4, 20, 1]])
    close(stats.glm(far, np.append(y, 1), "binomial").params, stats.glm(X, y, "binomial").params)


def test_non_convergence_warns_at_the_caller():
    with pytest.warns(ConvergenceWarning, match="after 1 steps") as caught:
        fit = stats.glm(*dataset("spector"), "binomial", max_steps=1)
    assert not fit.converged
    assert caught[0].filename == __file__
    assert stats.glm(*dataset("spector"), "binomial", start_params=fit.params).converged


def test_a_mean_stuck_at_zero_is_not_convergence():
    X = np.c_[np.ones(6), np.arange(6)]
    with pytest.warns(ConvergenceWarning, match="edge"):
        fit = stats.glm(X, [0, 0, 1, 3, 6, 9], "poisson", link="identity")
    assert (fit.fittedvalues > 0).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(8))
def test_hard_problems_reach_a_zero_score(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(15), rng.standard_t(3, size=(15, 2))]
    mu = np.exp(X @ [0.5, 0.5, -0.4])
    skewed = rng.gamma(0.3, mu)
    close(
        (skewed / stats.glm(X, skewed, "gamma", link="log").predict().numpy() - 1) @ X, 0, atol=1e-7
    )
    close(stats.glm(X, mu, "poisson").params, [0.5, 0.5, -0.4])
    close(stats.glm(X, rng.poisson(1e10 * mu), "poisson").params[1:], [0.5, -0.4], rtol=1e-3)


def test_intervals_stay_in_range():
    fit = stats.glm(np.c_[np.ones(5), np.arange(5)], [1, 9, 2, 30, 8], "gamma")
    low, high = fit.get_prediction([1, 4]).conf_int()[0]
    assert low > 0
    assert high == torch.inf
    with pytest.raises(InputError, match="extrapolate"):
        fit.predict([1, 100])


def test_summary_pickle_and_inference_mode():
    with torch.inference_mode():
        X, y = (torch.tensor(values.to_numpy()) for values in dataset("spector"))
        fit = stats.glm(X, y, "binomial", link="probit", method="newton")
    text = pickle.loads(pickle.dumps(fit)).summary()
    assert text.startswith("GLM, binomial family, probit link")
    assert "1.62581" in text


X, y = synthetic(n=20)
REFUSALS = [
    (InputError, "poisson family", (X, y, "poisson"), {}),
    (InputError, "binomial family", (X, np.full(20, 2), "binomial"), {}),
    (InputError, "gamma family.*row 0", (X, np.arange(20), "gamma"), {}),
    (InputError, "family must be", (X, y, "normal"), {}),
    (InputError, "link must be", (X, y), {"link": "cubic"}),
    (InputError, "monotone", (X, y**2, "poisson"), {"link": "logit"}),
    (InputError, "monotone", (X, y), {"link": ("power", 2)}),
    (InputError, "alpha", (X, y**2, "negative_binomial"), {"alpha": 0}),
    (InputError, "alpha", (X, y**2, "poisson"), {"alpha": 1}),
    (InputError, "scale", (X, y), {"scale": -1}),
    (InputError, "weights", (X, y), {"weights": np.zeros(20)}),
    (InputError, "start_params", (X, y**2, "gamma"), {"start_params": [-1, 0, 0, 0]}),
    (RankError, r"\['x1', 'x4'\]", (np.c_[X, X[:, 1]], y > 0, "binomial"), {}),
    (NoSolutionError, "separation", (X, np.zeros(20), "poisson"), {}),
    (NoSolutionError, "separation", (X, np.ones(20), "binomial"), {}),
    (NoSolutionError, "starting point", (X, -(y**2)), {"link": "log"}),
]


@pytest.mark.parametrize(("error", "message", "arguments", "options"), REFUSALS)
def test_refusals(error, message, arguments, options):
    with pytest.raises(error, match=message):
        stats.glm(*arguments, **options)
