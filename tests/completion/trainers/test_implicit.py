import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import (
    PLACES,
    all_predictions,
    assert_identical,
    clicks_split,
    dense,
    pairs,
    small_split,
    weighted_clicks,
)
from torchls._core.storage import read_tensors
from torchls.errors import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("confidence", ["log", "linear"])
@pytest.mark.parametrize(("solver", "cg_steps"), [("cholesky", 3), ("cg", 30)])
def test_items_solve_the_dense_weighted_problem(confidence, solver, cg_steps):
    random = np.random.default_rng(0)
    observed = random.random((40, 25)) < 0.3
    values = random.integers(-2, 30, observed.shape) * observed * 1.0
    settings = {"rank": 4, "epochs": 3, "alpha": 0.7, "reg": 0.5, "reg_per_rating": 0.1}
    model = torchls.ImplicitALS(
        confidence=confidence, solver=solver, cg_steps=cg_steps, dtype=torch.float64, **settings
    ).fit(torchls.Ratings.from_dense(values, observed))

    typical = np.sqrt(np.mean(values[observed] ** 2))
    weights = 1 + 0.7 * (np.log2(1 + abs(values) / typical) if confidence == "log" else abs(values))
    users, items = (
        model.user_factors.detach().cpu().numpy(),
        model.item_factors.detach().cpu().numpy(),
    )
    for item, factor in enumerate(items):
        matrix = users.T * weights[:, item] @ users + (
            0.5 + 0.1 * observed[:, item].sum()
        ) * np.eye(4)
        expected = np.linalg.solve(matrix, users.T @ (weights * (values > 0))[:, item])
        np.testing.assert_allclose(factor, expected, atol=1e-8)
    loss = (weights * ((values > 0) - users @ items.T) ** 2).sum() / observed.sum()
    assert model.history[-1]["train_loss"] == pytest.approx(loss)


def test_pairs_without_values_count_as_one():
    train, _ = small_split()
    bare, ones = torchls.Ratings(*pairs(train)), torchls.Ratings(*pairs(train), [1] * len(train))
    trainer = torchls.ImplicitALS(rank=4, epochs=2, device="cpu")
    assert torch.equal(trainer.fit(bare).item_factors, trainer.fit(ones).item_factors)


RICH = {"alpha": 3.0, "confidence": "linear", "popularity": 0.3, "activity": 0.2}


@pytest.mark.parametrize("place", PLACES)
def test_discounts_weights_and_neighbors_match_the_dense_formula(place):
    ratings = weighted_clicks()
    settings = {"rank": 6, "solver": "cholesky", "dtype": torch.float64, **PLACES[place]}
    model = torchls.ImplicitALS(neighbors=2.5, **RICH, **settings).fit(ratings)
    values, weights = dense(ratings, ratings.values), dense(ratings, ratings.weights)
    discounts = np.outer(weights.sum(1) ** -0.2, weights.sum(0) ** -0.3)
    confidence = 1 + 3 * abs(values) * weights * discounts / np.average(discounts, weights=weights)
    users, items = (each.numpy(force=True) for each in (model.user_factors, model.item_factors))
    pulls = (confidence * ((values > 0) - users @ items.T)).T @ users
    np.testing.assert_allclose(pulls, (10 + 0.2 * weights.sum(0))[:, None] * items, atol=1e-5)

    X = weights * (values > 0)
    links = (X.T / X.sum(1).clip(1e-9)) @ X / np.sqrt(np.outer(X.sum(0), X.sum(0)))
    expected = users @ items.T + 2.5 * X @ links
    np.testing.assert_allclose(all_predictions(model), expected, atol=1e-5)
    best = model.recommend(model.user_ids[np.arange(70)], k=3, include_seen=True)
    np.testing.assert_allclose(best.scores, -np.sort(-expected)[:, :3], atol=1e-5)


def test_a_saved_model_folds_its_own_ratings_in_to_the_rows_that_it_has(tmp_path):
    ratings = weighted_clicks()
    trainer = torchls.ImplicitALS(rank=3, epochs=300, neighbors=1, dtype=torch.float64, **RICH)
    trainer.fit(ratings).save(tmp_path / "model")
    model = torchls.load(tmp_path / "model")
    before = all_predictions(model)
    for side in ("users", "items"):
        np.testing.assert_allclose(
            all_predictions(model.fold_in(ratings, side=side)), before, atol=1e-5
        )


def turning(**settings):
    defaults = {"rank": 40, "epochs": 3, "solver": "cg", "dtype": torch.float64, "device": "cpu"}
    return torchls.ImplicitALS(**defaults | RICH | settings)


@pytest.mark.parametrize("place", PLACES)
def test_high_ranks_end_with_the_factors_of_exact_solves(place):
    ratings = weighted_clicks()
    start = turning(epochs=1, seed=5, solver="cholesky").fit(ratings)
    found = turning(cg_steps=40, **PLACES[place]).fit(ratings, model=start).cpu()
    expected = turning(solver="cholesky").fit(ratings, model=start)
    torch.testing.assert_close(found.state_dict(), expected.state_dict())
    assert found.history[-1]["train_loss"] == pytest.approx(expected.history[-1]["train_loss"])


@pytest.mark.parametrize("reg", [1e-4, 10])
def test_a_few_steps_at_a_rank_above_the_size_keep_up_with_exact_solves(reg):
    settings = {"rank": 90, "epochs": 8, "reg": reg, "reg_per_rating": 0, "dtype": torch.float32}
    found, expected = (
        turning(solver=solver, **settings).fit(weighted_clicks()) for solver in ("cg", "cholesky")
    )
    np.testing.assert_allclose(all_predictions(found), all_predictions(expected), atol=0.02)


def test_high_ranks_repeat_bit_for_bit_across_threads_checkpoints_and_blocks(threads, tmp_path):
    train, _ = small_split(3000, 400, 70_000)
    trainer = functools.partial(turning, rank=130, dtype=torch.float32, backend="native")
    threads(1)
    expected = trainer().fit(train)
    threads(3)
    trainer(epochs=1).fit(train, checkpoint=tmp_path / "fit")
    assert_identical(
        trainer(memory_budget="300kB").fit(train, checkpoint=tmp_path / "fit"), expected
    )


def test_patience_turns_the_best_epoch_back():
    train, valid = clicks_split()
    stopped = turning(epochs=30, patience=1, reg=0.1).fit(train, valid)
    best = turning(epochs=len(stopped.history) - 1, reg=0.1).fit(train)
    torch.testing.assert_close(stopped.state_dict(), best.state_dict())


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_of_a_high_rank_and_repeated_clicks_resumes(version, tmp_path):
    """Each holds two epochs. Never write them again: they stand for users' files."""
    shutil.copy(FIXTURES / f"implicit-rank-33-{version}.checkpoint", tmp_path / "fit")
    stored = read_tensors(tmp_path / "fit", "checkpoint", 2)[1]["history"]
    clicks = torchls.Ratings([0, 0, 0, 1, 1, 2], [0, 0, 1, 1, 2, 0])
    trainer = torchls.ImplicitALS(rank=33, epochs=30, reg=0.1, solver="cg", device="cpu")
    model = trainer.fit(clicks, checkpoint=tmp_path / "fit")
    assert model.history[:2] == stored
    np.testing.assert_allclose(
        all_predictions(model), all_predictions(trainer.fit(clicks)), atol=0.01
    )


@pytest.mark.parametrize(
    "setting",
    [
        {"alpha": 0},
        {"confidence": "sqrt"},
        {"reg": -1},
        {"popularity": -0.1},
        {"activity": 25},
        {"neighbors": True},
    ],
    ids=str,
)
def test_bad_settings_are_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        torchls.ImplicitALS(**setting)
