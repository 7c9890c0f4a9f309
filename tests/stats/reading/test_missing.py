"""Gaps and text in X and y."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import torch

from tests.stats.helpers import close, same_attributes, survey, synthetic
from torchls import stats
from torchls.errors import InputError, NonFiniteError, ShapeError

X, y = synthetic(n=30, p=3)
X[2, 1], y[5] = np.nan, np.nan
KEPT = [row for row in range(30) if row not in (2, 5)]
FRAME = pd.DataFrame(X, columns=["one", "age", "dose"])


@pytest.mark.parametrize(
    ("design", "response"),
    [
        (X, y),
        (torch.tensor(X), torch.tensor(y)),
        (X.tolist(), [None if np.isnan(value) else value for value in y]),
        (np.ma.masked_equal(np.nan_to_num(X), 0), pa.array(y, from_pandas=True)),
        (FRAME, pd.Series(y)),
        (FRAME.convert_dtypes(), pd.Series(y).convert_dtypes().tolist()),
        (pa.table(FRAME), y[:, None]),
    ],
)
def test_gaps_of_any_kind_are_dropped_or_refused(design, response):
    fit = stats.ols(design, response, missing="drop")
    theirs = sm.OLS(y, FRAME, missing="drop").fit()
    same_attributes(fit, theirs, "params bse resid nobs")
    assert fit.kept_rows.tolist() == KEPT
    with pytest.raises(NonFiniteError, match="missing='drop'"):
        stats.ols(design, response)


def test_gaps_in_weights_offsets_groups_and_labels():
    weights, offset, groups = np.linspace(1, 2, 30), np.linspace(0, 1, 30), list("abcde" * 6)
    weights[0], offset[1], groups[3] = np.nan, np.nan, np.nan
    kept = KEPT[3:]
    options = {"weights": weights, "offset": offset, "groups": groups}
    ours = stats.glm(X, y**2, "poisson", missing="drop", cov_type="cluster", **options)
    options = {name: [values[row] for row in kept] for name, values in options.items()}
    same_attributes(
        ours,
        stats.glm(X[kept], y[kept] ** 2, "poisson", cov_type="cluster", **options),
        "params bse",
    )
    labels = pd.Categorical([None, *"abc" * 9, "a", "b"])
    assert stats.glm(X, labels, "multinomial", missing="drop").kept_rows[:2].tolist() == [1, 3]


def test_a_covariance_loses_the_same_rows():
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    theirs = sm.GLS(y[KEPT], X[KEPT], covariance[KEPT][:, KEPT]).fit()
    same_attributes(stats.ols(X, y, covariance=covariance, missing="drop"), theirs, "params bse")


def test_gradients_reach_the_kept_rows():
    response = torch.tensor(y, requires_grad=True)
    stats.ols(X, response, missing="drop").params[1].backward()
    close(response.grad[KEPT], np.linalg.pinv(X[KEPT])[1])
    assert not response.grad[[2, 5]].any()


def test_errors_after_dropping():
    with pytest.raises(InputError, match=r"row 27.*counted without the 2 dropped"):
        stats.ols(X, y, weights=np.arange(30) < 29, missing="drop")
    with pytest.raises(NonFiniteError, match="infinity"):
        stats.ols(np.nan_to_num(X, nan=np.inf), y, missing="drop")
    with pytest.raises(ShapeError, match="X has 30, y has 29"):
        stats.ols(X, y[1:], missing="drop")
    with pytest.raises(ShapeError, match="indexes"):
        stats.ols(FRAME, pd.Series(y)[::-1], missing="drop")


@pytest.mark.parametrize("fit", [stats.ols, stats.glm, stats.lad, stats.select])
@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.convert_dtypes, pa.table])
def test_errors_name_the_column(fit, convert):
    with pytest.raises(NonFiniteError, match="column 'age'"):
        fit(convert(FRAME), np.arange(30))
    frame = survey(30)[["age", "city", "firm"]].astype({"firm": "category"})
    with pytest.raises(InputError, match=r"columns \['city', 'firm'\] of X.*formula="):
        fit(convert(frame), np.arange(30))
