import functools
import itertools

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import divided, pairs, small_split
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models.prior import Prior
from torchls.errors import InputError
from torchls.kernels.rows import solve_rows


def test_row_draws_have_the_posterior_mean_and_covariance():
    generator = torch.Generator().manual_seed(0)
    normal = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    copies, fixed, values = 20_000, normal(6, 3), normal(6)
    center, variances = normal(3), torch.tensor([0.5, 2.0, 0.1], dtype=torch.float64)
    prior = Prior(center.expand(copies, 3), variances.numpy())
    columns = torch.arange(6, dtype=torch.int32).repeat(copies)
    rows = SparseRows(torch.arange(copies + 1) * 6, columns, (3 + 2 * values).repeat(copies))
    solve = functools.partial(solve_rows, "native", rows)
    draws, _ = prior.solve_posterior(solve, fixed, 0.3, (3.0, 2.0), normal(copies, 3))

    design = torch.cat([torch.ones(6, 1), fixed[:, 1:]], dim=1)
    covariance = (design.T @ design / 0.3 + (1 / variances).diag()).inverse()
    pull = design.T @ (values - fixed[:, 0]) / 0.3 + center / variances
    largest = covariance.diagonal().max()
    error = 4 * copies**-0.5
    torch.testing.assert_close(
        draws.mean(0), covariance @ pull, rtol=0, atol=error * largest.sqrt()
    )
    torch.testing.assert_close(draws.T.cov(), covariance, rtol=0, atol=1.5 * error * largest)


@pytest.fixture(scope="module")
def fitted():
    ratings = torchls.data.synthetic_ratings(600, 300, 40_000, rank=3, noise=0.5, stars=False)
    train, test = ratings.split(0.2)
    return torchls.Gibbs(rank=8, epochs=80).fit(train).cpu(), train, test


def test_the_noise_is_inferred_and_intervals_cover_held_out_ratings(fitted):
    model, _, test = fitted
    assert model.posterior.noise_variance.sqrt().item() * model.scale == pytest.approx(
        0.5, rel=0.05
    )
    scores = (model.predict(*pairs(test)) - test.values).abs() / model.predict_std(*pairs(test))
    # Taking the parameters as independent widens the intervals a little.
    assert 0.67 < (scores < 1).float().mean() < 0.76
    assert 0.94 < (scores < 1.96).float().mean() < 0.98


def test_less_is_known_with_fewer_ratings(fitted):
    """Beyond the noise, a rating's variance falls steeply with its user's number of ratings."""
    model, train, _ = fitted
    counts, noise = train.table.counts("user"), model.posterior.noise_variance * model.scale**2
    popular = train.table.counts("item").argsort()[-30:].tolist()
    groups = [counts >= 100, (counts >= 20) & (counts < 40), (counts > 0) & (counts < 6)]
    users = [*(group.nonzero()[:20, 0].tolist() for group in groups), [-5]]
    beyond = [
        float(
            torch.cat([model.predict_std(user, popular) for user in group]).square().mean() - noise
        )
        for group in users
    ]
    assert all(0 < 1.5 * less < more for less, more in itertools.pairwise(beyond))


def test_unknown_items_are_taken_for_typical_ones_and_not_for_the_least_rated():
    made = torchls.data.synthetic_ratings(400, 200, 20_000, rank=2, noise=0.3, stars=False)
    popularity = made.table.counts("item").float().log()[made.item_rows]
    ratings = torchls.Ratings(*pairs(made), made.values + 0.8 * popularity)
    train, test = divided(ratings, ratings.item_rows.numpy() % 3 == 0)
    model = torchls.Gibbs(rank=4, epochs=30).fit(train)
    least_rated = train.values[train.table.counts("item")[train.item_rows] < 60].mean()
    assert train.values.mean() - least_rated > 0.5
    assert abs(model.predict(*pairs(test)).mean() - train.values.mean()) < 0.15


def test_an_unknown_item_is_expected_to_be_like_those_that_the_user_picks():
    random = np.random.default_rng(0)
    users = np.repeat(np.arange(60), 20)
    items = random.integers(20, size=len(users)) + 20 * (users % 2)  # odd users pick good items
    values = 2 + 2 * (items >= 20) + random.normal(0, 0.3, len(users))
    users, items, values = (
        np.append(users, [60] * 40),
        np.append(items, range(40)),
        np.append(values, [2] * 20 + [4] * 20),
    )
    model = torchls.Gibbs(rank=2, epochs=60).fit(torchls.Ratings(users, items, values))
    assert model.predict([0, 1], "new").tolist() == pytest.approx([2, 4], abs=0.35)


def test_the_biases_of_sparse_ratings_are_found_within_the_burn_in():
    random = np.random.default_rng(0)
    users, items = random.integers(6000, size=15_000), random.integers(1500, size=15_000)
    values = random.normal(0, 0.5, 6000)[users] + random.normal(0, 0.8, 15_000)
    ratings = torchls.Ratings(users, items, values)
    losses = [each["train_rmse"] for each in torchls.Gibbs(rank=2, epochs=40).fit(ratings).history]
    assert losses[10] == pytest.approx(losses[-1], rel=0.03)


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


def test_a_user_who_comes_back_is_taken_for_one_of_the_more_active():
    random = np.random.default_rng(0)
    counts = random.choice([1, 2, 4, 16], 800)
    users = np.repeat(np.arange(800), counts)
    values = 5 - 0.5 * np.log(counts)[users] + random.normal(size=len(users))
    ratings = torchls.Ratings(users, random.integers(20, size=len(users)), values)
    model = torchls.Gibbs(rank=1, epochs=40).fit(ratings)
    model.fold_in(torchls.Ratings([-1], [0], [5.0]))
    for once in (np.flatnonzero(counts == 1), [-1]):
        assert float(model.predict(once, 1).mean()) == pytest.approx(5 - 0.5 * np.log(5), abs=0.3)
