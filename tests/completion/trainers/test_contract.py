"""What every trainer promises, on every backend, and on CUDA wherever there is one."""

import dataclasses
import functools

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import PLACES, TRAINERS, assert_identical, pairs, small_split
from torchls.errors import DataError, InputError


@pytest.fixture(params=TRAINERS)
def method(request):
    return request.param


@pytest.fixture(params=PLACES)
def place(request):
    return request.param


@pytest.fixture
def trainer(method, place):
    return functools.partial(TRAINERS[method], rank=5, epochs=4, **PLACES[place])


@pytest.fixture
def exactly(place):
    """CUDA adds in no fixed order, so only the CPU repeats a result bit for bit."""
    if place != "cuda":
        return assert_identical
    return lambda a, b: torch.testing.assert_close(
        a.state_dict(), b.state_dict(), rtol=1e-2, atol=1e-2
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_learns_more_than_a_baseline(method, trainer, place, dtype):
    train, test = small_split()
    model = trainer(epochs=20, dtype=dtype).fit(train)
    assert isinstance(model, torchls.MatrixFactorization)
    assert model.user_factors.dtype == dtype
    assert model.user_factors.device.type == PLACES[place]["device"]
    assert [epoch["epoch"] for epoch in model.history] == list(range(1, 21))
    if method == "implicit":
        by_chance = 10 / train.num_items
        assert model.evaluate(test)["recall"] > 3 * by_chance
    else:
        assert model.evaluate(test)["rmse"] < 0.8 * test.values.std()


def test_the_seed_fixes_the_result_and_fit_starts_afresh(trainer, exactly):
    train, test = small_split()
    global_state, settings = torch.get_rng_state(), trainer()
    first = settings.fit(train)
    settings.fit(test)
    exactly(settings.fit(train), first)
    assert not torch.allclose(trainer(seed=1).fit(train).item_factors, first.item_factors)
    assert torch.equal(torch.get_rng_state(), global_state)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_thread_count_does_not_change_the_native_result(method, threads, dtype):
    train, _ = small_split(3000, 400, 70_000)
    models = []
    for count in [1, 3]:
        threads(count)
        models.append(TRAINERS[method](rank=20, epochs=2, backend="native", dtype=dtype).fit(train))
    assert_identical(*models)


@pytest.mark.parametrize("method", ["als", "als-cg", "implicit", "gibbs"])
def test_the_backends_agree(method):
    train, _ = small_split()
    native, reference = (
        TRAINERS[method](rank=5, epochs=4, dtype=torch.float64, **PLACES[place]).fit(train)
        for place in ["native", "torch"]
    )
    torch.testing.assert_close(native.state_dict(), reference.state_dict())


def test_validation_watches_without_changing_the_fit(method, trainer):
    train, valid = small_split()
    watched, plain = trainer().fit(train, valid), trainer().fit(train)
    torch.testing.assert_close(watched.state_dict(), plain.state_dict(), rtol=1e-2, atol=1e-2)
    name = "ndcg" if method == "implicit" else "rmse"
    assert watched.history[-1][f"valid_{name}"] == pytest.approx(watched.evaluate(valid)[name])


def test_patience_stops_and_returns_the_best_epoch(method, trainer):
    train, valid = small_split()
    valid = torchls.Ratings(*pairs(valid), 6 - valid.values)  # learning makes these worse
    model = trainer(epochs=200, patience=2).fit(train, valid)
    name, best = ("ndcg", max) if method == "implicit" else ("rmse", min)
    curve = [epoch[f"valid_{name}"] for epoch in model.history]
    assert len(curve) < 200
    assert curve[-3] == best(curve) == pytest.approx(model.evaluate(valid)[name])


def test_tolerance_stops_when_the_loss_settles(method, trainer):
    if method == "gibbs":
        with pytest.raises(InputError, match="patience"):
            trainer(tolerance=0.01)
        return
    history = trainer(epochs=500, tolerance=0.01).fit(small_split()[0]).history
    losses = np.array([epoch.get("train_rmse", epoch.get("train_loss")) for epoch in history])
    changes = abs(np.diff(losses)) / losses[:-1]
    assert changes[-1] <= 0.01 < changes[:-1].min(initial=1)


DEGENERATE = {
    "rank above the size": lambda: torchls.Ratings.from_dense(torch.eye(10)),
    "empty rows": lambda: torchls.Ratings.from_dense(
        torch.ones(6, 7), torch.eye(6, 7).triu(0) * (torch.arange(7) < 3) > 0
    ),
    "constant": lambda: torchls.Ratings([0, 0, 1, 2], [0, 1, 1, 2], [3.0] * 4),
    "zeros": lambda: torchls.Ratings([0, 0, 1, 2], [0, 1, 1, 2], [0.0] * 4),
    "negative": lambda: torchls.Ratings([0, 0, 1, 2], [0, 1, 1, 2], [-1.0, -5.0, 0.0, -2.0]),
    "a single rating": lambda: torchls.Ratings(["u"], ["i"], [4.0]),
    "a repeated pair": lambda: torchls.Ratings([1, 1, 2], [5, 5, 6], [1.0, 5.0, 3.0]),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_ratings_give_finite_factors(trainer, case, tmp_path):
    ratings = DEGENERATE[case]()
    model = trainer(rank=15, epochs=15).fit(ratings)
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    assert model.predict(*pairs(ratings)).isfinite().all()
    model.save(tmp_path / "model")
    assert torchls.load(tmp_path / "model").history == model.history


@pytest.mark.parametrize(("factor", "offset"), [(1e4, -3e4), (1e-6, 0.0)])
def test_defaults_do_not_depend_on_the_rating_scale(method, trainer, factor, offset):
    train, test = small_split()
    offset = 0.0 if method == "implicit" else offset
    rescaled = torchls.Ratings(*pairs(train), train.values * factor + offset)
    plain = torchls.Ratings(*pairs(train), train.values)
    expected = trainer().fit(plain).predict(*pairs(test))
    found = trainer().fit(rescaled).predict(*pairs(test))
    found = found if method == "implicit" else (found - offset) / factor
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)


def test_a_saved_model_predicts_recommends_and_folds_in_alike(trainer, place, tmp_path):
    train, test = small_split()
    model = trainer().fit(train)
    model.save(tmp_path / "model")
    loaded = torchls.load(tmp_path / "model", device=PLACES[place]["device"])
    newcomer = torchls.Ratings([999, 999], [1, 2], [5.0, 1.0])
    assert (
        loaded.fold_in(newcomer).recommend([999, 3]).items
        == model.fold_in(newcomer).recommend([999, 3]).items
    )
    torch.testing.assert_close(loaded.predict(*pairs(test)), model.predict(*pairs(test)))


def test_rows_without_ratings_stay_unknown(method, trainer):
    train, _ = small_split()
    model = trainer().fit(train._select((train.user_rows != 3).numpy()))
    assert model.evaluate(train)["unknown"] == (train.user_rows == 3).sum()
    assert model.recommend([3]).items == model.recommend([10**9]).items


def test_starting_from_a_model_keeps_what_it_learned(method, trainer):
    train, _ = small_split()
    start = TRAINERS["implicit" if method == "implicit" else "als"](rank=5, epochs=30).fit(train)
    before = start.item_factors.clone()
    warm, cold = (trainer(epochs=1).fit(train, model=model) for model in (start, None))
    name = "train_loss" if method == "implicit" else "train_rmse"
    assert warm.history[0][name] < cold.history[0][name]
    assert torch.equal(start.item_factors, before)
    with pytest.raises(InputError, match="rank=5"):
        trainer(rank=6).fit(train, model=start)


def test_streaming_from_a_prepared_file_trains_as_well(method, trainer, tmp_path):
    train, test = small_split()
    prepared = torchls.data.prepare(train, tmp_path / "train")
    streamed = trainer(epochs=10, memory_budget="20kB").fit(prepared)
    whole = trainer(epochs=10).fit(train)
    if method == "sgd":  # it meets the ratings in another order
        assert streamed.evaluate(test)["rmse"] < 1.05 * whole.evaluate(test)["rmse"]
    else:
        torch.testing.assert_close(
            streamed.predict(*pairs(test)), whole.predict(*pairs(test)), rtol=0, atol=2e-3
        )


def test_autocast_and_inference_settings_do_not_leak_in(trainer, place, exactly):
    train, _ = small_split()
    with torch.autocast(PLACES[place]["device"]), torch.no_grad():
        model = trainer().fit(train)
    exactly(model, trainer().fit(train))
    assert model.user_factors.requires_grad


@pytest.mark.parametrize(
    "setting",
    [
        {"rank": 0},
        {"rank": 2.5},
        {"rank": 5000},
        {"epochs": 0},
        {"seed": -1},
        {"backend": "cuda"},
        {"dtype": torch.float16},
        {"tolerance": float("nan")},
        {"patience": 0},
        {"memory_budget": "lots"},
    ],
    ids=str,
)
def test_bad_settings_are_refused_by_name(method, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        TRAINERS[method](**setting)


def test_bad_calls_are_refused(method):
    train, _ = small_split()
    trainer = TRAINERS[method](rank=2, epochs=1)
    with pytest.raises(InputError, match="read_ratings"):
        trainer.fit("ratings.csv")
    with pytest.raises(InputError, match="validation"):
        dataclasses.replace(trainer, patience=1).fit(train)
    with pytest.raises(InputError, match="not a device"):
        dataclasses.replace(trainer, device="gpu").fit(train)
    if method != "implicit":
        with pytest.raises(DataError, match="ImplicitALS"):
            trainer.fit(torchls.Ratings([1, 2], [3, 4]))
