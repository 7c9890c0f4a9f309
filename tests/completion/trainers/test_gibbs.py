import functools

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import pairs, small_split
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.prior import Prior, count_features
from torchls.errors import InputError
from torchls.kernels.rows import solve_rows


def test_row_draws_have_the_posterior_mean_and_covariance():
    generator = torch.Generator().manual_seed(0)
    normal = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    copies, fixed, values = 20_000, normal(6, 3), normal(6)
    prior = Prior(normal(2, 3), torch.tensor([0.5, 2.0, 0.1], dtype=torch.float64))
    columns = torch.arange(6, dtype=torch.int32).repeat(copies)
    rows = SparseRows(torch.arange(copies + 1) * 6, columns, (3 + 2 * values).repeat(copies))
    features = count_features(torch.full([copies], 6), fixed)
    solve = functools.partial(solve_rows, "native", rows)
    draws, _ = prior.solve_posterior(solve, fixed, features, normal(copies, 3), 0.3, (3.0, 2.0))

    design = torch.cat([torch.ones(6, 1), fixed[:, 1:]], dim=1)
    covariance = (design.T @ design / 0.3 + (1 / prior.variances).diag()).inverse()
    pull = design.T @ (values - fixed[:, 0]) / 0.3 + features[0] @ prior.trend / prior.variances
    largest = covariance.diagonal().max()
    error = 4 * copies**-0.5
    torch.testing.assert_close(
        draws.mean(0), covariance @ pull, rtol=0, atol=error * largest.sqrt()
    )
    torch.testing.assert_close(draws.T.cov(), covariance, rtol=0, atol=1.5 * error * largest)


def test_the_prior_is_recovered_from_its_rows():
    random = np.random.default_rng(0)
    features = count_features(torch.from_numpy(random.integers(0, 99, 50_000)), torch.zeros(()))
    trend, variances = torch.tensor([[0.3, -1.0], [0.2, 0.0]]), torch.tensor([0.04, 1.5])
    noise = torch.from_numpy(random.standard_normal((50_000, 2))).float() * variances.sqrt()
    found = Prior.inferred((features @ trend + noise) * features[:, :1], features, random)
    torch.testing.assert_close(found.variances, variances, rtol=0.04, atol=0)
    torch.testing.assert_close(found.trend, trend, rtol=0, atol=0.1)


@pytest.fixture(scope="module")
def fitted():
    ratings = torchls.data.synthetic_ratings(600, 300, 40_000, rank=3, noise=0.5, stars=False)
    train, test = ratings.split(0.2)
    return torchls.Gibbs(rank=8, epochs=80).fit(train).cpu(), train, test


def test_the_noise_is_inferred_and_intervals_cover_held_out_ratings(fitted):
    model, _, test = fitted
    assert model._posterior.noise_variance.sqrt().item() * model.scale == pytest.approx(
        0.5, rel=0.05
    )
    scores = (model.predict(*pairs(test)) - test.values).abs() / model.predict_std(*pairs(test))
    # Taking the parameters as independent widens the intervals a little.
    assert 0.67 < (scores < 1).float().mean() < 0.76
    assert 0.94 < (scores < 1.96).float().mean() < 0.98


def test_less_is_known_with_fewer_ratings(fitted):
    model, train, _ = fitted
    counts = train._counts("user")
    users = [int(counts.argmax()), int(counts.masked_fill(counts == 0, 999).argmin()), -5]
    spreads = [model.predict_std(user, list(range(300))).mean() for user in users]
    assert spreads == sorted(spreads)


def test_a_long_run_is_no_larger_and_no_worse(tmp_path):
    train, test = small_split()
    short, long = (torchls.Gibbs(rank=6, epochs=epochs).fit(train) for epochs in (40, 600))
    assert long.evaluate(test)["rmse"] <= short.evaluate(test)["rmse"]
    sizes = []
    for model in (short, long):
        model.history = []
        model.save(tmp_path / "model")
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], abs=16)


def test_other_models_have_no_spread():
    with pytest.raises(InputError, match="Gibbs"):
        torchls.ALS(rank=2, epochs=1).fit(small_split()[0]).predict_std(0, 0)
