import itertools
import math

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from sklearn.linear_model import Ridge
from torch.distributions import Beta, Dirichlet, Gamma, MultivariateNormal, Normal

from tests.stats.helpers import close, dataset, same_attributes, synthetic
from torchls import stats
from torchls.errors import (
    ConvergenceWarning,
    InputError,
    NonFiniteError,
    NotPositiveDefiniteError,
    RankError,
)

X, y = synthetic(n=25, p=3)
MEAN, COVARIANCE = np.array([0.5, -1, 0]), np.eye(3) + 0.4
PRIOR = {"prior_mean": MEAN, "prior_covariance": COVARIANCE}
NOISES = [{"noise_variance": 0.7}, {"noise_prior": (2.0, 3.0)}]


@pytest.mark.parametrize("rows", [5, 442])
def test_known_noise_is_ridge(rows):
    X, y = (values[:rows] for values in dataset("diabetes"))
    posterior = stats.bayesian_regression(X, y, prior_covariance=4.0, noise_variance=3000.0)
    close(posterior.params, Ridge(750, fit_intercept=False).fit(X, y).coef_)


def test_known_noise_formulas():
    posterior = stats.bayesian_regression(X, y, **PRIOR, noise_variance=0.7)
    covariance = np.linalg.inv(X.T @ X / 0.7 + np.linalg.inv(COVARIANCE))
    close(posterior.coefficients.covariance_matrix, covariance)
    close(posterior.cov_params(), covariance)
    marginal = scipy.stats.multivariate_normal(X @ MEAN, 0.7 * np.eye(25) + X @ COVARIANCE @ X.T)
    close(posterior.log_evidence, marginal.logpdf(y))
    close(posterior.predictive(X).variance, np.diag(X @ covariance @ X.T))


def test_limits_of_the_prior():
    for variance, expected in ((1e14, stats.ols(X, y).params), (1e-14, MEAN)):
        options = {"prior_mean": MEAN, "prior_covariance": variance, "noise_variance": 1}
        close(stats.bayesian_regression(X, y, **options).params, expected, atol=1e-10)


def test_normal_inverse_gamma_formulas():
    posterior = stats.bayesian_regression(X, y, **PRIOR, noise_prior=(2, 3))
    shape = 1.5 * (np.eye(25) + X @ COVARIANCE @ X.T)
    close(posterior.log_evidence, scipy.stats.multivariate_t(X @ MEAN, shape, df=4).logpdf(y))
    rate = 3 + (y - X @ MEAN) @ np.linalg.solve(shape / 1.5, y - X @ MEAN) / 2
    close(posterior.noise_variance.mean, rate / 13.5)
    V = np.linalg.inv(X.T @ X + np.linalg.inv(COVARIANCE))
    close(posterior.cov_params(), V * rate / 13.5)
    marginals = scipy.stats.t(29, posterior.params, np.sqrt(np.diag(V) * rate / 14.5))
    close(posterior.conf_int(0.1), np.column_stack(marginals.interval(0.9)))


@pytest.mark.parametrize("noise", NOISES)
def test_updates_chain(noise):
    whole = stats.bayesian_regression(X, y, **PRIOR, **noise)
    most = stats.bayesian_regression(X[:2], y[:2], **PRIOR, **noise).update(X[2:-1], y[2:-1])
    same_attributes(most.update(X[-1], y[-1]), whole, "params log_evidence nobs")
    density = most.predictive(X[-1:], obs=True).log_prob(torch.tensor(y[-1]))
    close(density, [whole.log_evidence - most.log_evidence])


@pytest.mark.parametrize("noise", NOISES)
def test_samples_follow_the_posterior(noise):
    posterior = stats.bayesian_regression(X, y, **PRIOR, **noise)
    samples = posterior.sample(20_000, seed=1)
    close(samples.coefficients.mT.cov(), posterior.cov_params(), atol=2e-3)
    close(samples.conf_int(), posterior.conf_int(), atol=0.02)
    assert "const" in samples.summary()
    assert "Log evidence" in posterior.summary()


def test_g_prior_shrinks_least_squares_in_any_units():
    options = {"g": 9.0, "noise_prior": (1, 1)}
    posterior = stats.bayesian_regression(X, y, **options)
    close(posterior.params, 0.9 * stats.ols(X, y).params)
    mixed = stats.bayesian_regression(X @ COVARIANCE * [1e6, 1, 1e-6], y, **options)
    close(mixed.log_evidence, posterior.log_evidence)


def test_evidence_is_differentiable():
    def evidence(prior, noise):
        fit = stats.bayesian_regression(X, y, prior_covariance=prior, noise_variance=noise)
        return fit.log_evidence

    settings = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2.0, 0.5)]
    assert torch.autograd.gradcheck(evidence, settings)


@pytest.mark.parametrize("rows", [2, 25])
def test_gibbs_matches_quadrature(rows):
    data, grid = (X[:rows], y[:rows]), np.linspace(0.01, 5, 120)
    exact = [stats.bayesian_regression(*data, **PRIOR, noise_variance=1 / gam) for gam in grid]
    log_prior = scipy.stats.gamma(3, scale=1 / 3).logpdf(grid)
    mass = scipy.special.softmax(np.array([fit.log_evidence for fit in exact]) + log_prior)
    means = np.array([fit.params for fit in exact])
    squares = np.array([fit.cov_params().diag() for fit in exact]) + means**2
    samples = stats.gibbs_regression(*data, **PRIOR, noise_prior=(3, 3), draws=6000)
    close(samples.params, mass @ means, atol=0.04)
    close(samples.coefficients.var(0), mass @ squares - (mass @ means) ** 2, rtol=0.08)
    close((1 / samples.noise_variance).mean(), mass @ grid, rtol=0.03)


@pytest.mark.parametrize("noise_prior", [None, (2.0, 1.0)])
def test_selection_matches_enumeration(noise_prior):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(30, 4))
    X[:, 3] = X[:, 0]  # never both
    y = X @ [0.8, 0.3, 0, 0] + rng.normal(size=30)
    prior = np.array([0.5, 0.3, 0.5, 0.7])
    masks = [np.array(m) for m in itertools.product([False, True], repeat=4) if not (m[0] and m[3])]
    scores, means = [], np.zeros((len(masks), 4))
    for mean, mask in zip(means, masks, strict=True):
        inverse = np.linalg.pinv(X[:, mask])
        hat = X[:, mask] @ inverse
        shape, rate = noise_prior or (0.5, (y @ y - y @ hat @ y) / (30 - mask.sum()) / 2)
        law = scipy.stats.multivariate_t(shape=rate / shape * (np.eye(30) + 30 * hat), df=2 * shape)
        scores.append(law.logpdf(y) + np.log(np.where(mask, prior, 1 - prior)).sum())
        mean[mask] = 30 / 31 * inverse @ y
    mass = scipy.special.softmax(scores)
    options = {"noise_prior": noise_prior, "prior_inclusion": prior, "draws": 4000}
    samples = stats.bayesian_selection(X, y, **options)
    assert not (samples.coefficients[:, 0] * samples.coefficients[:, 3]).any()
    close(samples.inclusion[1:3], (mass @ masks)[1:3], atol=0.03)
    close(samples.predict(X), X @ (mass @ means), atol=0.05)


def test_selection_with_every_column_forced_is_the_g_prior():
    options = {"g": 5.0, "noise_prior": (2, 1)}
    samples = stats.bayesian_selection(X, y, prior_inclusion=1, draws=3000, **options)
    exact = stats.bayesian_regression(X, y, **options)
    close(samples.coefficients.std(0), exact.coefficients.stddev, rtol=0.05)
    close(samples.noise_variance.mean(), exact.noise_variance.mean, rtol=0.03)


@pytest.mark.parametrize(
    "sampler",
    [
        lambda seed: stats.gibbs_regression(X, y, **PRIOR, noise_prior=(1, 1), draws=9, seed=seed),
        lambda seed: stats.bayesian_selection(X, y, draws=9, seed=seed),
        lambda seed: stats.bayesian_regression(X, y, g=1, noise_prior=(1, 1)).sample(9, seed=seed),
    ],
)
def test_seeds_are_private(sampler):
    state = torch.get_rng_state()
    first, again, other = (sampler(seed).coefficients for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_laplace_is_exact_for_a_gaussian():
    design, response = torch.tensor(X), torch.tensor(y)

    def log_likelihood(b):
        return Normal(design @ b, 0.5).log_prob(response)

    prior = MultivariateNormal(torch.tensor(MEAN), torch.tensor(COVARIANCE))
    ours = stats.laplace_approximation(log_likelihood, prior, np.zeros(3))
    exact = stats.bayesian_regression(X, y, **PRIOR, noise_variance=0.25)
    same_attributes(ours.posterior, exact.coefficients, "mean covariance_matrix")
    close(ours.log_evidence, exact.log_evidence)
    close(ours.log_occam_factor, exact.log_evidence - log_likelihood(exact.params).sum())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.filterwarnings("error")
def test_laplace_steps_back_into_the_support(dtype):
    start = torch.tensor([50.0], dtype=dtype)
    ours = stats.laplace_approximation(lambda r: 7 * r.log() - 3 * r, Gamma(2.0, 1.0), start)
    close(ours.posterior.mean, [2.0], rtol=1e-5)
    close(ours.posterior.variance, [0.5], rtol=1e-5)


def test_laplace_reports_failures():
    with pytest.raises(NotPositiveDefiniteError, match="no strict maximum"):
        stats.laplace_approximation(lambda t: t[0] ** 2, lambda t: -(t[1] ** 2), [0.0, 0.0])
    with pytest.warns(ConvergenceWarning):
        stats.laplace_approximation(lambda t: -t.cosh(), Normal(0, 1), [9.0], max_steps=1)


def test_conjugate_updates():
    posterior = stats.conjugate_update(Beta(1.0, 1.0), [10, 48, 186], trials=[10, 50, 200])
    close(posterior.mean, [11 / 12, 49 / 52, 187 / 202])
    close(stats.conjugate_update(Dirichlet(torch.ones(3)), [2, 0, 5]).mean, [0.3, 0.1, 0.6])
    rate = stats.conjugate_update(Gamma(2.0, 0.5), 11, trials=4)
    close([rate.concentration, rate.rate], [13, 4.5])


@pytest.mark.parametrize(
    ("prior", "counts", "trials"),
    [
        (Beta(1.0, 1.0), 3, 2),
        (Beta(1.0, 1.0), 0.5, 2),
        (Beta(1.0, 1.0), 1, None),
        (Beta(0.0, 1.0, validate_args=False), 1, 2),
        (Gamma(1.0, 1.0), -1, 2),
        (Gamma(1.0, 1.0), 1, 0),
        (Dirichlet(torch.ones(3)), [1, 2], None),
        (Normal(0.0, 1.0), 1, 2),
    ],
)
def test_conjugate_refusals(prior, counts, trials):
    with pytest.raises(InputError):
        stats.conjugate_update(prior, counts, trials=trials)


@pytest.mark.parametrize(
    ("error", "options"),
    [
        (InputError, {"noise_variance": 1}),
        (InputError, {"g": 1}),
        (InputError, {"g": 0, "noise_variance": 1}),
        (NonFiniteError, {"g": 1, "noise_variance": math.nan}),
        (InputError, {"g": 1, "noise_prior": (1, 0)}),
        (NotPositiveDefiniteError, {"prior_covariance": np.ones((4, 4)), "noise_variance": 1}),
        (RankError, {"g": 1, "noise_variance": 1}),
    ],
)
def test_regression_refusals(error, options):
    with pytest.raises(InputError) as caught:
        stats.bayesian_regression(np.c_[X, X[:, 1]], y, **options)
    assert caught.type is error
