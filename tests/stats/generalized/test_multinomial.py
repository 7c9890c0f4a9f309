import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.datasets import load_iris

from tests.stats.helpers import close, dataset, same_attributes
from torchls import stats
from torchls.errors import InputError, NoSolutionError, RankError


def test_matches_statsmodels():
    X, y = dataset("anes96")
    ours, theirs = stats.glm(X, y, "multinomial"), sm.MNLogit(y, X).fit(disp=False)
    same_attributes(
        ours, theirs, "params bse pvalues llf llnull prsquared aic bic df_model df_resid"
    )
    close(ours.cov_params(), theirs.cov_params())
    close(ours.conf_int().reshape(-1, 2), theirs.conf_int())
    close(ours.predict(X[:9]), theirs.predict(X[:9]))
    close(ours.t_test("3:age").tvalue, [theirs.tvalues.loc["age", 2]])
    small = stats.glm(X[["const"]], y, "multinomial")
    close(ours.compare_lr_test(small), [theirs.llr, theirs.llr_pvalue, 30], rtol=1e-5)
    assert "6:income" in ours.summary()


def test_two_classes_are_logistic_regression():
    X, y = dataset("spector")
    ours = stats.glm(X, y.map({0: "no", 1: "yes"}), "multinomial")
    logistic = stats.glm(X, y, "binomial")
    assert ours.classes == ("no", "yes")
    close(ours.params[:, 0], logistic.params)
    close(ours.deviance, logistic.deviance)


def test_counts_and_weights_equal_repeated_rows():
    X, y = (values.to_numpy() for values in dataset("anes96"))
    repeats = 1 + np.arange(len(y)) % 2
    expected = stats.glm(X.repeat(repeats, 0), y.repeat(repeats), "multinomial")
    weighted = stats.glm(X, y + 1, "multinomial", weights=repeats)
    counted = stats.glm(X, np.eye(7)[y.astype(int)] * repeats[:, None], "multinomial")
    for fit in (weighted, counted):
        same_attributes(fit, expected, "params bse llf")


def test_iris_is_separated():
    X, y = load_iris(return_X_y=True)
    with pytest.raises(NoSolutionError, match="separation"):
        stats.glm(stats.add_constant(X), y, "multinomial")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([0, 2] * 5, "class 1 is empty"),
        (pd.Categorical(["a", "b"] * 5, categories=["a", "b", "c"]), "class 'c' is empty"),
        (np.eye(3)[[0, 1] * 5], "class 2 is empty"),
        ([1] * 10, "at least two"),
        ([0.5, 1] * 5, "integers"),
        (pd.Categorical(["a", "b", None, "a", "b"] * 2), "must have a class"),
        (["a", None] * 5, "missing"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(InputError, match=message):
        stats.glm(np.ones((10, 1)), y, "multinomial")


def test_collinear_columns():
    with pytest.raises(RankError, match="collinear"):
        stats.glm(np.ones((10, 2)), [0, 1] * 5, "multinomial")
