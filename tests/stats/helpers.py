"""Real data sets that ship with statsmodels and scikit-learn, and the comparison the tests use."""

import functools

import numpy as np
import pandas as pd
import sklearn.datasets
import statsmodels.api as sm
import torch


@functools.cache
def dataset(name):
    """A frame X with a constant column, and a series y. Callers must not change them."""
    if name == "diabetes":
        X, y = sklearn.datasets.load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    else:
        data = getattr(sm.datasets, name).load_pandas()
        X, y = data.exog, data.endog
    return sm.add_constant(X), y


def synthetic(n=60, p=4, seed=0):
    """Arrays X, whose first column is ones, and y."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return X, X @ rng.normal(size=p) + rng.normal(size=n)


def close(ours, theirs, rtol=1e-6, atol=0.0, what=""):
    """Each entry agrees to `rtol`, with matching shapes."""
    ours = ours.numpy(force=True) if isinstance(ours, torch.Tensor) else np.asarray(ours)
    theirs = np.asarray(theirs.detach() if isinstance(theirs, torch.Tensor) else theirs)
    assert theirs.ndim == 0 or ours.shape == theirs.shape, what
    np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=what)


def same_attributes(ours, theirs, names, atol=1e-300):
    for name in names.split():
        close(getattr(ours, name), getattr(theirs, name), atol=atol, what=name)


def survey(n=120):
    """A frame with numbers, text, counts and twelve firms whose rows share some noise."""
    rng = np.random.default_rng(0)
    age, firm = rng.integers(20, 70, n), rng.integers(12, size=n)
    return pd.DataFrame(
        {
            "y": 0.1 * age + rng.normal(size=12)[firm] + rng.normal(size=n),
            "age": age.astype(float),
            "city": rng.choice(["Oslo", "Lima", "Pune"], n),
            "answer": rng.choice(["no", "yes"], n),
            "year": rng.integers(2020, 2023, n),
            "visits": rng.poisson(age / 20),
            "w": rng.uniform(1, 2, n),
            "shift": rng.normal(size=n) / 5,
            "firm": [f"firm {number}" for number in firm],
        }
    )
