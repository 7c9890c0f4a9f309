import functools

import numpy as np
import pytest
import torch

from tests.completion.trainers.test_als import TEXTBOOK, largest_gradient, objective
from torchls import ALS, SGD, Ratings
from torchls.data import prepare, synthetic_ratings
from torchls.errors import DivergenceError, InputError

BACKENDS = ["native", "torch"]
SHAPES = {"sparse": (1500, 800, 15_000), "dense": (300, 40, 10_000), "tall": (4000, 6, 12_000)}


@functools.cache
def split(shape="dense"):
    return synthetic_ratings(*SHAPES[shape], rank=3, noise=0.4).split(0.1)


def rmse(trainer, train, test):
    return trainer.fit(train).evaluate(test)["rmse"]


def with_values(ratings, change):
    return Ratings(ratings.user_rows, ratings.item_rows, change(ratings.values))


def assert_same_bits(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", SHAPES)
def test_defaults_are_about_as_accurate_as_als_at_any_density(backend, shape):
    trainer = SGD(backend=backend, batch_size=400)
    assert rmse(trainer, *split(shape)) < 1.025 * rmse(ALS(), *split(shape))


def test_it_approaches_the_minimum_of_the_objective_of_als():
    train, _ = split()
    settings = {"rank": 4, "epochs": 100, "dtype": torch.float64}
    settings |= {"reg": (4, 15), "reg_per_rating": 0.05, "bias_reg": 9}
    with torch.no_grad():
        ours, best = (
            objective(method(**settings).fit(train), train, (4, 15), 0.05, 9)
            for method in (SGD, ALS)
        )
    assert best < ours < 1.002 * best


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "settings", [{}, {"biases": False, "standardize": False, "reg": 0}], ids=["default", "plain"]
)
def test_the_scale_of_the_values_does_not_matter(factor, backend, settings):
    trainer = SGD(rank=4, epochs=2, backend=backend, **settings)
    scaled = (with_values(part, lambda values: values * factor) for part in split())
    assert rmse(trainer, *scaled) == pytest.approx(factor * rmse(trainer, *split()), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda values: (4 * values).exp(), {}),
        (lambda values: values.index_fill(0, torch.tensor(7), 1e6), {"reg": 0}),
        (lambda values: values + 1000, {"standardize": False}),
        (lambda values: values * 20, {"standardize": False, "biases": False}),
        (torch.clone, {"reg": 1e9, "bias_reg": 1e9}),
        (torch.clone, {"rank": 1024}),
        (torch.clone, {"batch_size": 10**6}),
    ],
    ids=["skewed", "outlier", "offset", "large", "penalty", "rank", "one batch"],
)
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_default_learning_rate_is_stable(change, settings, backend):
    train = with_values(split("tall")[0], change)
    history = SGD(**{"rank": 8, "epochs": 3, "backend": backend} | settings).fit(train).history
    assert history[-1]["train_rmse"] < 1.01 * history[0]["train_rmse"]


@pytest.mark.parametrize("value", [0.0, 4.0])
def test_constant_ratings_are_learned(value):
    train = with_values(split()[0], lambda values: torch.full_like(values, value))
    assert SGD().fit(train).history[-1]["train_rmse"] < 0.01


@pytest.mark.parametrize("backend", BACKENDS)
def test_divergence_names_the_learning_rate_and_spares_the_checkpoint(backend, tmp_path):
    trainer = SGD(learning_rate=50, backend=backend)
    for _ in range(2):  # the second time, from the checkpoint
        with pytest.raises(DivergenceError, match=r"epoch 1: .* learning_rate from 50"):
            trainer.fit(split()[0], checkpoint=tmp_path / "checkpoint")


def test_threads_and_streaming_do_not_change_a_bit(threads, tmp_path):
    train = synthetic_ratings(3000, 500, 600_000)
    expected = SGD(rank=8, epochs=2).fit(train)
    threads(3)
    assert_same_bits(SGD(rank=8, epochs=2).fit(train), expected)
    streamed = SGD(rank=8, epochs=2, memory_budget="1MB").fit(prepare(train, tmp_path / "ratings"))
    assert_same_bits(streamed, expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_tiny_memory_budget_costs_little_accuracy(backend, tmp_path):
    train, test = split()
    prepared = prepare(train, tmp_path / "ratings")
    budget = {"native": "2kB", "torch": "60kB"}[backend]
    streamed = rmse(SGD(epochs=4, backend=backend, memory_budget=budget), prepared, test)
    assert streamed < 1.03 * rmse(SGD(epochs=4), train, test)


def test_more_rows_than_a_block_can_number():
    rows = np.arange(70_000)
    train = Ratings(rows, rows[::-1], rows % 5)
    model = SGD(rank=1, epochs=5, bias_reg=0).fit(train)
    assert (model.predict(rows, rows[::-1]) - train.values).abs().max() < 0.25


@pytest.mark.parametrize("settings", [{}, {"backend": "torch"}, {"full_batch": True}], ids=str)
def test_a_checkpoint_carried_further_equals_a_longer_run(settings, tmp_path):
    train, path = split()[0], tmp_path / "checkpoint"
    SGD(epochs=1, **settings).fit(train, checkpoint=path)
    longer = SGD(epochs=3, **settings)
    assert_same_bits(longer.fit(train, checkpoint=path), longer.fit(train))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("complete", [False, True])
def test_full_batch_descends_to_a_stationary_point(backend, complete):
    train = synthetic_ratings(30, 20, 600 if complete else 400, rank=2)
    settings = {"reg": (2, 3), "reg_per_rating": 0.1, "dtype": torch.float64, "backend": backend}
    losses = []
    for epochs in (1, 2, 3, 150):
        model = SGD(rank=2, epochs=epochs, full_batch=True, **settings).fit(train)
        losses.append(objective(model, train, (2, 3), 0.1, 3))
    assert losses == sorted(losses, reverse=True)
    assert largest_gradient(losses[-1], model) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("true_rank", "rank"), [(25, 1), (25, 5), (25, 30), (3, 6), (0, 2)])
def test_a_complete_matrix_reaches_the_truncated_svd(dtype, true_rank, rank):
    random = np.random.default_rng(0)
    X = random.normal(size=(40, true_rank)) @ random.normal(size=(true_rank, 25))
    trainer = SGD(rank=rank, epochs=100, full_batch=True, reg=0, **TEXTBOOK | {"dtype": dtype})
    model = trainer.fit(Ratings.from_dense(X))
    loss = np.square(X - (model.user_factors @ model.item_factors.T).detach().numpy()).sum()
    best = np.square(np.linalg.svd(X, compute_uv=False)[rank:]).sum()
    assert loss == pytest.approx(best, rel=1e-5, abs=1e-6)
    assert X.size * model.history[-1]["train_rmse"] ** 2 == pytest.approx(best, rel=1e-5, abs=1e-6)


def test_a_repeated_pair_does_not_pass_for_a_complete_matrix():
    train = Ratings([0, 0, 1, 1], [0, 1, 0, 0], [1, 2, 3, 5])
    model = SGD(rank=1, epochs=200, full_batch=True, reg=1e-6, **TEXTBOOK).fit(train)
    assert float(model.predict(1, 0)) == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"learning_rate": 0},
        {"learning_rate": float("nan")},
        {"batch_size": 0},
        {"full_batch": "yes"},
        {"full_batch": True, "batch_size": 10},
        {"full_batch": True, "learning_rate": 0.01},
        {"reg": -1},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(InputError, match=list(settings)[-1]):
        SGD(**settings)
