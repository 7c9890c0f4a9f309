import copy

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.metrics import pairwise

from tests.stats.helpers import close, same_attributes
from torchls import stats
from torchls.errors import ConvergenceWarning, InputError, NotPositiveDefiniteError
from torchls.stats import GaussianKernel, GaussianProcess, LinearKernel, PolynomialKernel

features, target = load_diabetes(return_X_y=True)
X, y, Z = 10 * features[:80], (target[:80] - 150) / 80, 10 * features[80:90]
LINE = np.linspace(0, 5, 12)


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (LinearKernel(variance=2), 2 * pairwise.linear_kernel(X, Z)),
        (PolynomialKernel(3, gamma=0.2, offset=2), pairwise.polynomial_kernel(X, Z, 3, 0.2, 2)),
        (PolynomialKernel(offset=0), pairwise.polynomial_kernel(X, Z, 2, 1, 0)),
        (GaussianKernel(0.3), pairwise.rbf_kernel(X, Z, 0.3)),
        (GaussianKernel(np.arange(1, 11)), RBF((2.0 * np.arange(1, 11)) ** -0.5)(X, Z)),
    ],
)
def test_kernels_match_scikit_learn(kernel, expected):
    close(kernel(torch.tensor(X), torch.tensor(Z)), expected, rtol=1e-10)


@pytest.mark.parametrize("row_noise", [None, np.linspace(0.1, 1, 80)])
def test_matches_scikit_learn(row_noise):
    ours = GaussianProcess(GaussianKernel(0.125, variance=2), noise=0.3)
    ours.condition(X, y, noise=row_noise)
    alpha = 0.3 if row_noise is None else row_noise
    theirs = GaussianProcessRegressor(2.0 * RBF(2.0), alpha=alpha, optimizer=None).fit(X, y)
    mean, covariance = theirs.predict(Z, return_cov=True)
    close(ours(Z).mean, mean)
    close(ours(Z).variance, np.diag(covariance))
    close(ours.covariance(Z), covariance)
    close(ours.log_evidence(), theirs.log_marginal_likelihood_value_)


@pytest.mark.filterwarnings("error")
def test_learning_reaches_scikit_learns_evidence():
    theirs = GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel(), alpha=0).fit(X, y)
    ours = GaussianProcess().fit(X, y)
    close(ours.log_evidence(), theirs.log_marginal_likelihood_value_)
    close(ours(Z, obs=True).stddev, theirs.predict(Z, return_std=True)[1], rtol=1e-3)


def test_learning_by_leave_one_out():
    fits = [GaussianProcess().fit(X, y, criterion=name) for name in ("loo", "evidence")]
    by_loo, by_evidence = (gp.leave_one_out().log_prob(torch.tensor(y)).sum() for gp in fits)
    assert by_loo > by_evidence
    with pytest.warns(ConvergenceWarning):
        GaussianProcess().fit(X, y, max_steps=1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_learning_survives_noiseless_data(dtype):
    x = torch.linspace(0, 5, 40, dtype=dtype)
    gp = GaussianProcess().fit(x, x.sin())
    assert gp.predict(x).dtype == dtype
    close(gp.predict(x[:-1] + 0.05), (x[:-1] + 0.05).sin(), atol=5e-3)


def test_a_mean_module_is_learned():
    mean = torch.nn.Linear(1, 1, dtype=torch.float64)
    torch.nn.init.zeros_(mean.weight)
    torch.nn.init.zeros_(mean.bias)
    gp = GaussianProcess(GaussianKernel().requires_grad_(False), mean=mean, learn_noise=False)
    close(gp.fit(LINE, 3 * LINE + 2).predict([100.0]), [302], rtol=1e-3)
    close(gp.noise, 1)


def test_leave_one_out_equals_refitting():
    gp = GaussianProcess(noise=0.2, mean=0.5)
    left_out = gp.condition(X, y).leave_one_out()
    refit = gp.condition(X[1:], y[1:])(X[:1], obs=True)
    close(left_out.mean[:1], refit.mean)
    close(left_out.stddev[:1], refit.stddev)


def test_identities():
    exact = GaussianProcess(noise=0).condition(LINE, np.sin(LINE))
    close(exact(LINE).mean, np.sin(LINE), atol=1e-9)
    close(exact(LINE).stddev, 0, atol=1e-6)
    linear = GaussianProcess(LinearKernel(variance=3), noise=0.5).condition(X, y)
    posterior = stats.bayesian_regression(X, y, prior_covariance=3, noise_variance=0.5)
    same_attributes(linear(Z), posterior.predictive(Z), "mean")
    close(linear.log_evidence(), posterior.log_evidence)
    twice = GaussianProcess(noise=1.0).condition(np.vstack([X, X]), np.r_[y, y])
    same_attributes(twice(Z), GaussianProcess(noise=0.5).condition(X, y)(Z), "mean stddev")


def test_samples_of_prior_and_posterior():
    points = np.array([0, 0, 0.5, 7])  # repeated, so the covariance is singular
    for gp in (GaussianProcess(mean=2.0), GaussianProcess(noise=0.1).condition(LINE, LINE)):
        draws = gp.sample(points, 20_000, seed=1)
        close(draws.mean(0), gp.predict(points), atol=0.03)
        close(draws.mT.cov(), gp.covariance(points), atol=0.04)


def test_gradients_reach_the_inputs():
    inputs = [torch.tensor(values, requires_grad=True) for values in (X[:6], y[:6], Z[:2])]

    def outputs(X, y, Z):
        gp = GaussianProcess().condition(X, y)
        return gp.log_evidence(), gp(Z).mean, gp(Z).stddev

    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_state_dict_carries_the_data_and_column_names():
    frame = load_diabetes(as_frame=True).data[:80]
    gp = GaussianProcess(GaussianKernel(20.0), noise=0.4).condition(frame, y)
    fresh = GaussianProcess()
    fresh.load_state_dict(gp.state_dict())
    for other in (fresh, copy.deepcopy(gp)):
        close(other.predict(frame.iloc[:5, ::-1]), gp.predict(frame[:5]))
    assert gp.float().predict(Z).dtype == torch.float32


@pytest.mark.parametrize(
    ("error", "call"),
    [
        (InputError, lambda: GaussianKernel(0)),
        (InputError, lambda: PolynomialKernel(1.5)),
        (InputError, lambda: PolynomialKernel(offset=-1)),
        (InputError, lambda: GaussianProcess(noise=-1)),
        (InputError, lambda: GaussianProcess().log_evidence()),
        (InputError, lambda: GaussianProcess().condition(X, y, noise=-np.ones(80))),
        (InputError, lambda: GaussianProcess().condition(X, y, noise=np.ones(80))(Z, obs=True)),
        (InputError, lambda: GaussianProcess().condition(X, y)(Z[:, :3])),
        (NotPositiveDefiniteError, lambda: GaussianProcess(noise=0).fit([1, 1, 2], [1, 2, 3])),
    ],
)
def test_refusals(error, call):
    with pytest.raises(error):
        call()
