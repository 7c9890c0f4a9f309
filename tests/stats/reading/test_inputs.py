"""The contract that every fitting function keeps with its inputs."""

import functools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from tests.stats.helpers import close, dataset
from torchls import stats
from torchls.errors import InputError, NonFiniteError, ShapeError

pytestmark = pytest.mark.filterwarnings("error")

FITS = [
    stats.ols,
    stats.lad,
    stats.minimax,
    functools.partial(stats.lasso, penalty=1.0),
    functools.partial(stats.glm, family="poisson"),
    functools.partial(stats.bayesian_regression, g=10, noise_variance=1),
    functools.partial(stats.gibbs_regression, prior_covariance=9, noise_prior=(1, 1), draws=5),
    functools.partial(stats.bayesian_selection, draws=5),
]
X, y = dataset("stackloss")


@pytest.mark.parametrize("fit", FITS)
def test_frames_arrays_and_tensors_agree(fit):
    framed = fit(X, y)
    assert framed.names == tuple(X.columns)
    assert framed.params.dtype == torch.float64
    assert fit(pa.table(X), y.tolist()).names == framed.names
    whole = fit(X.to_numpy(int), y.to_frame())
    assert whole.names == ("const", "x1", "x2", "x3")
    close(whole.params, framed.params)
    single = fit(torch.tensor(X.to_numpy("float32")), y)
    assert single.params.dtype == single.predict(X).dtype == torch.float32
    close(single.params, framed.params, rtol=1e-5)


@pytest.mark.parametrize("fit", FITS)
def test_new_frames_are_matched_by_name(fit):
    model = fit(X, y)
    expected = model.predict(X.to_numpy())
    close(model.predict(X.iloc[:, ::-1].assign(note="text")), expected)
    close(model.predict(X.iloc[2, ::-1]), expected[2:3])
    with pytest.raises(ShapeError, match="AIRFLOW"):
        model.predict(X.drop(columns="AIRFLOW"))
    with pytest.raises(ShapeError, match="4 columns"):
        model.predict(np.ones((2, 3)))


@pytest.mark.parametrize("fit", [*FITS, stats.anova, stats.select, stats.cross_validate])
def test_bad_data_is_refused(fit):
    for error, message, data in [
        (NonFiniteError, r"X holds NaN.*\[0, 1\]", (X.replace(80, np.nan), y)),
        (NonFiniteError, "y holds", (X, y.replace(42, np.inf))),
        (NonFiniteError, "masked", (np.ma.masked_equal(X, 80), y)),
        (ShapeError, "y must have shape", (X, y[1:])),
        (ShapeError, "indexes", (X, y[::-1])),
        (ShapeError, "X must have shape", (np.ones((0, 2)), [])),
        (ShapeError, "X must have shape", (np.ones((21, 2, 2)), y)),
        (InputError, "real numbers", (X.assign(site="north"), y)),
        (InputError, "real numbers", (X.to_numpy() * 1j, y)),
        (InputError, "real numbers", (scipy.sparse.csr_array(X), y)),
    ]:
        with pytest.raises(error, match=message):
            fit(*data)


def test_float32_results_are_float32_throughout():
    single = X.astype("float32")
    linear, poisson = stats.ols(single, y), stats.glm(single, y, "poisson")
    results = [linear, poisson, linear.get_influence(), linear.t_test("const")]
    results += [linear.get_prediction(), poisson.get_prediction(), poisson.f_test("const")]
    for result in results:
        values = [getattr(result, name) for name in dir(result) if not name.startswith("_")]
        dtypes = {value.dtype for value in values if torch.is_tensor(value)}
        assert dtypes - {torch.int64} == {torch.float32}


def test_add_constant():
    assert list(stats.add_constant(pd.Series([2.0, 3.0], name="dose"))) == ["const", "dose"]
    assert stats.add_constant(np.array([[5, 6]])).tolist() == [[1, 5, 6]]
    with pytest.raises(InputError, match="already"):
        stats.add_constant(X)
