import numpy as np
import pytest
import scipy.optimize
import torch

import torchls
from tests.completion.fits import PLACES, divided, pairs, small_split
from torchls.errors import BackendWarning, DivergenceError, InputError
from torchls.kernels import backends

TEXTBOOK = {"biases": False, "standardize": False, "dtype": torch.float64}


def objective(model, ratings, reg, per_rating, bias_reg):
    rows = ratings.user_rows.long(), ratings.item_rows.long()
    total = ((model(*rows) - ratings.values) / model.scale).square().sum()
    sides = [(model.user_factors, model.user_biases), (model.item_factors, model.item_biases)]
    for (factors, biases), numbers, penalty in zip(sides, rows, reg, strict=True):
        counts = torch.bincount(numbers, minlength=len(factors)).double()
        total = total + (penalty + per_rating * counts) @ factors.square().sum(1)
        total = total + (0 if biases is None else bias_reg * biases.square().sum())
    return total


def largest_gradient(loss, model):
    return max(part.abs().max() for part in torch.autograd.grad(loss, list(model.parameters())))


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_defaults_reach_a_stationary_point_of_the_documented_objective(solver):
    train, _ = small_split()
    model = torchls.ALS(rank=3, epochs=600, solver=solver, dtype=torch.float64, device="cpu").fit(
        train
    )
    assert model.mean == pytest.approx(float(train.values.mean()))
    assert model.scale == pytest.approx(float(train.values.std(correction=0)))
    assert largest_gradient(objective(model, train, (10, 10), 0.02, 3), model) < 1e-3


def test_the_textbook_objective_takes_a_pair_of_penalties():
    train, _ = small_split()
    model = torchls.ALS(rank=2, epochs=1500, reg=(30.0, 8.0), device="cpu", **TEXTBOOK).fit(train)
    assert (model.mean, model.scale, model.user_biases) == (0, 1, None)
    assert largest_gradient(objective(model, train, (30, 8), 0, 0), model) < 1e-4


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_every_epoch_lowers_the_objective_and_reports_its_error(solver):
    """Near the minimum too, where a step on any other objective would raise this one."""
    train, _ = small_split()
    settings = {"rank": 20, "dtype": torch.float64, "device": "cpu"}
    for start in (None, torchls.ALS(epochs=30, solver="cholesky", **settings).fit(train)):
        losses = []
        for epochs in range(1, 5):
            model = torchls.ALS(epochs=epochs, solver=solver, **settings).fit(train, model=start)
            losses.append(objective(model, train, (10, 10), 0.02, 3).item())
            errors = model(train.user_rows, train.item_rows).detach() - train.values
            rmse = errors.square().mean().sqrt().item()
            assert model.history[-1]["train_rmse"] == pytest.approx(rmse)
        assert (np.diff(losses) < 0).all()
    assert losses[0] < objective(start, train, (10, 10), 0.02, 3)
    [slope] = torch.autograd.grad(objective(model, train, (10, 10), 0.02, 3), model.item_factors)
    assert slope.abs().max() < 0.01  # the items, solved last, are at the minimum of this objective


@pytest.mark.parametrize("place", PLACES)
def test_a_complete_matrix_without_penalty_reaches_the_truncated_svd(place):
    matrix = np.random.default_rng(0).standard_normal((30, 20)) * 0.7 ** np.arange(20)
    trainer = torchls.ALS(rank=4, epochs=60, reg=0, **TEXTBOOK, **PLACES[place])
    model = trainer.fit(torchls.Ratings.from_dense(matrix)).cpu()
    left, values, right = np.linalg.svd(matrix)
    product = (model.user_factors @ model.item_factors.T).detach()
    np.testing.assert_allclose(product, left[:, :4] * values[:4] @ right[:4], atol=1e-7)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("solver", ["auto", "cholesky", "cg"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rank_above_the_size_without_penalty_gives_minimum_norm_rows(place, solver, dtype):
    settings = TEXTBOOK | {"dtype": dtype} | PLACES[place]
    ratings = torchls.Ratings.from_dense(torch.eye(10))
    model = torchls.ALS(rank=15, reg=0, solver=solver, **settings).fit(ratings)
    torch.testing.assert_close(
        model.item_factors.T, model.user_factors.pinverse(), rtol=0, atol=1e-4
    )


def test_auto_is_as_accurate_as_exact_solves():
    train, test = small_split(3000, 400, 70_000)
    auto, exact = (torchls.ALS(rank=64, solver=name).fit(train) for name in ["auto", "cholesky"])
    assert not torch.equal(auto.item_factors, exact.item_factors)  # so this did try CG
    assert auto.evaluate(test)["rmse"] == pytest.approx(exact.evaluate(test)["rmse"], rel=2e-3)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_overflow_is_an_error(place, solver):
    train, _ = small_split()
    huge = torchls.Ratings(*pairs(train), train.values * 1e30)
    with pytest.raises(DivergenceError, match="float64"):
        torchls.ALS(rank=4, standardize=False, solver=solver, **PLACES[place]).fit(huge)


@pytest.mark.parametrize(
    "setting",
    [{"reg": -1}, {"reg": (1, 2, 3)}, {"bias_reg": np.inf}, {"solver": "qr"}, {"cg_steps": 0}],
    ids=str,
)
def test_bad_settings_are_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        torchls.ALS(**setting)


def test_without_native_kernels_training_says_so_once(monkeypatch):
    monkeypatch.setattr(backends, "has_native", lambda: False)
    backends._warn_once_of_slower_path.cache_clear()
    train, _ = small_split()
    with pytest.warns(BackendWarning, match="slower") as caught:
        for _ in range(2):
            torchls.ALS(rank=2, epochs=1, device="cpu").fit(train)
    assert len(caught) == 1
    with pytest.raises(InputError, match="not built"):
        torchls.ALS(backend="native").fit(train)


@pytest.mark.parametrize(
    ("trainer", "bound"),
    [(torchls.ALS(), 1.535), (torchls.Gibbs(rank=16), 1.5274)],
    ids=["als", "gibbs"],
)
def test_accuracy_on_movietweetings(public_data, trainer, bound):
    ratings = torchls.read_ratings(public_data("movietweetings") / "ratings.dat")
    train, test = divided(ratings, np.random.RandomState(0).rand(len(ratings)) < 0.1)
    assert trainer.fit(train).evaluate(test)["rmse"] < bound


@pytest.mark.parametrize("place", PLACES)
def test_nonnegative_rows_are_scipy_s_and_stay_so_in_a_saved_model(place, tmp_path):
    train, _ = small_split()
    settings = {"biases": False, "standardize": False, "reg": 2.0, "dtype": torch.float64}
    torchls.ALS(rank=5, epochs=3, nonnegative=True, **settings, **PLACES[place]).fit(train).save(
        tmp_path / "model"
    )
    model = torchls.load(tmp_path / "model")
    users, items = model.user_factors.detach(), model.item_factors.detach()
    assert users.min() == items.min() == 0
    for item in range(10):
        own = train.item_rows == item
        design = torch.vstack(
            [users[train.user_rows[own]], 2**0.5 * torch.eye(5, dtype=users.dtype)]
        )
        expected, _ = scipy.optimize.nnls(design, torch.cat([train.values[own], torch.zeros(5)]))
        torch.testing.assert_close(items[item], torch.from_numpy(expected))
    model.fold_in(torchls.Ratings([999] * 3, [1, 2, 3], [5.0, -4.0, 1.0]))
    assert model.user_factors[-1].min() == 0


@pytest.mark.parametrize("reg", [0, 3])
def test_nonnegative_factors_learn_with_biases_and_without_a_penalty(reg):
    train, test = small_split()
    model = torchls.ALS(rank=4, reg=reg, reg_per_rating=0, nonnegative=True).fit(train)
    assert model.user_factors.min() == model.item_factors.min() == 0 > model.user_biases.min()
    assert model.evaluate(test if reg else train)["rmse"] < 0.7 * test.values.std()
    with pytest.raises(InputError, match="solver"):
        torchls.ALS(nonnegative=True, solver="cg")
