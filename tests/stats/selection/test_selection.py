import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.stats.helpers import close, dataset, synthetic
from torchls import stats
from torchls.errors import InputError, RankError


def test_anova_matches_statsmodels():
    data = sm.datasets.grunfeld.load_pandas().data
    dummies = pd.get_dummies(data["firm"])  # all of them, so collinear with the constant
    X = stats.add_constant(pd.concat([dummies, data[["value", "capital"]]], axis=1))
    groups = {"firm": list(dummies), "value": "value", "capital": ["capital"]}
    ours = stats.anova(X, data["invest"], groups)
    theirs = sm.stats.anova_lm(smf.ols("invest ~ firm + value + capital", data).fit())
    assert ours.index == tuple(theirs.index)
    for column in theirs:
        close(ours[column], theirs[column])


def test_weighted_anova_and_selection():
    X, y = synthetic()
    weights = np.linspace(1, 5, len(y))
    fits = [sm.WLS(y, X[:, :width], weights).fit() for width in range(1, 5)]
    close(stats.anova(X, y, weights=weights)["sum_sq"][:-1], -np.diff([fit.ssr for fit in fits]))
    chosen = stats.select(X, y, criterion="aic", weights=weights)
    close(chosen.steps[-1][1], sm.WLS(y, X[:, chosen.columns], weights).fit().aic)


def test_anova_of_a_redundant_column():
    X, y = synthetic()
    table = stats.anova(np.c_[X, 2 * X[:, 1]], y)
    assert table["df"].tolist() == [1, 1, 1, 0, 56]
    assert table["F"].isnan().tolist() == [False, False, False, True, True]
    assert "nan" not in repr(table)
    close(table["sum_sq"][:-1].sum(), stats.ols(X, y).ess)


def greedy_by_statsmodels(X, y, forward, criterion):
    chosen, steps = {"const"} if forward else set(X), []

    def fit(names):
        return sm.OLS(y.to_numpy(), X[sorted(names)].to_numpy()).fit()

    def score(name):
        if criterion != "pvalue":
            return getattr(fit(chosen ^ {name}), criterion)
        larger = sorted(chosen | {name})
        return fit(larger).pvalues[larger.index(name)] * (1 if forward else -1)

    while candidates := set(X) - chosen if forward else chosen - {"const"}:
        best = min(candidates, key=score)
        bar = (
            (0.05 if forward else -0.05)
            if criterion == "pvalue"
            else getattr(fit(chosen), criterion)
        )
        if score(best) >= bar:
            break
        steps.append((best, abs(score(best))))
        chosen ^= {best}
    return chosen, steps


@pytest.mark.parametrize("criterion", ["pvalue", "aic", "bic"])
@pytest.mark.parametrize("method", ["forward", "backward"])
def test_select_matches_a_loop_over_statsmodels(method, criterion):
    X, y = dataset("diabetes")
    ours = stats.select(X, y, method=method, criterion=criterion)
    chosen, steps = greedy_by_statsmodels(X, y, method == "forward", criterion)
    assert set(ours.names) == set(X.columns[ours.columns]) == chosen
    assert [name for name, _ in ours.steps] == [name for name, _ in steps]
    close([score for _, score in ours.steps], [score for _, score in steps])


def test_forward_selection_from_wide_and_collinear_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 40))
    X[:, 9] = X[:, 3]
    y = 5 * X[:, 3] - 4 * X[:, 20] + 0.1 * rng.normal(size=30)
    assert stats.select(X, y, alpha=1e-4, keep=[0, 3]).columns == [0, 3, 20]
    with pytest.raises(RankError, match="more rows"):
        stats.select(X, y, method="backward")
    with pytest.raises(RankError, match="collinear"):
        stats.select(X[:, :12], y, method="backward")


def test_compare():
    X, y = dataset("cpunish")
    fits = {"poisson": stats.glm(X, y, "poisson"), "linear": stats.ols(X, y)}
    table = stats.compare(fits)
    assert table.index == ("poisson", "linear")
    close(table["bic"], [fit.bic for fit in fits.values()])
    with pytest.raises(InputError, match="different data"):
        stats.compare(fits | {"logged": stats.ols(X, np.log(y))})


def test_n_folds_are_leave_one_out():
    X, y = dataset("stackloss")
    press = sm.OLS(y, X).fit().get_influence().resid_press
    close(stats.cross_validate(X, y, folds=len(y)), np.mean(press**2))
    weights = np.linspace(1, 3, len(y))
    press = stats.ols(X, y, weights=weights).get_influence().resid_press
    error = stats.cross_validate(X, y, folds=len(y), weights=weights)
    close(error, press.square().sum() / weights.sum())


def test_cross_validation_options():
    X, y = synthetic()
    error = stats.cross_validate(X, y, seed=1)
    assert error == stats.cross_validate(X, y, seed=1) != stats.cross_validate(X, y, seed=2)
    offset = np.arange(len(y))
    close(stats.cross_validate(X, y + offset, stats.glm, offset=offset, seed=1), error)
    classify = functools.partial(stats.glm, family="multinomial")
    wrong = stats.cross_validate(X, y > 0, classify, loss=lambda p, y: (p.argmax(1) != y).double())
    assert 0 < wrong < 0.5
    with pytest.raises(InputError, match="folds"):
        stats.cross_validate(X, y, folds=1)
