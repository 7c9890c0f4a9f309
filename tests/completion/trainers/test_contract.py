"""What every trainer promises, on every backend, and on CUDA wherever there is one."""

import dataclasses
import functools

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import (
    CLICK_TRAINERS,
    PLACES,
    TRAINERS,
    all_predictions,
    assert_identical,
    clicks_split,
    pairs,
    small_split,
    tables,
)
from torchls.data.internal import select_rows
from torchls.errors import DataError, InputError

EVERY = TRAINERS | CLICK_TRAINERS
CLOSED = ["itemknn", "ease", "popular"]  # without rank, epochs or random numbers
CLICKS = ["implicit", *CLICK_TRAINERS]
BLENDS = ["blend", "blend-next"]

with_epochs = pytest.mark.parametrize("method", TRAINERS)
on_clicks = pytest.mark.parametrize("method", CLICKS)


def make(method, **settings):
    unknown = ("rank", "epochs") if method in CLOSED else ()
    return EVERY[method](**{name: each for name, each in settings.items() if name not in unknown})


@pytest.fixture(params=EVERY)
def method(request):
    return request.param


@pytest.fixture(params=PLACES)
def place(request):
    return request.param


@pytest.fixture
def trainer(method, place):
    return functools.partial(make, method, rank=5, epochs=4, **PLACES[place])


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
    assert isinstance(
        model, torchls.Recommender if method in CLOSED else torchls.MatrixFactorization
    )
    predictions = model.predict(*pairs(test))
    assert (predictions.dtype, predictions.device.type) == (dtype, PLACES[place]["device"])
    epochs = [epoch["epoch"] for epoch in model.history]
    assert epochs == ([1] if method in CLOSED else list(range(1, 21)))
    if method in CLICKS:
        by_chance = 10 / train.num_items
        assert model.evaluate(test)["recall"] > (2 if method == "blend-next" else 3) * by_chance
    else:
        assert model.evaluate(test)["rmse"] < 0.8 * test.values.std()


def test_the_seed_fixes_the_result_and_fit_starts_afresh(method, trainer, exactly):
    train, test = small_split()
    global_state, settings = torch.get_rng_state(), trainer()
    first = settings.fit(train)
    settings.fit(test)
    exactly(settings.fit(train), first)
    if method not in CLOSED:
        assert not torch.allclose(trainer(seed=1).fit(train).item_factors, first.item_factors)
    assert torch.equal(torch.get_rng_state(), global_state)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_thread_count_does_not_change_the_native_result(method, threads, dtype):
    train, _ = small_split(600, 400, 14_000) if method in BLENDS else small_split(3000, 400, 70_000)
    models = []
    for count in [1, 3]:
        threads(count)
        models.append(make(method, rank=20, epochs=2, backend="native", dtype=dtype).fit(train))
    assert_identical(*models)


@pytest.mark.parametrize("method", ["als", "als-cg", "gibbs", *CLICKS])
def test_the_backends_agree(method):
    train, _ = small_split()
    native, reference = (
        make(method, rank=5, epochs=4, dtype=torch.float64, **PLACES[place]).fit(train)
        for place in ["native", "torch"]
    )
    torch.testing.assert_close(tables(native), tables(reference))


def test_validation_watches_without_changing_the_fit(method, trainer):
    train, valid = small_split()
    watched, plain = trainer().fit(train, valid), trainer().fit(train)
    state = tables if method in BLENDS else torch.nn.Module.state_dict  # it sets a blend's weights
    torch.testing.assert_close(state(watched), state(plain), rtol=1e-2, atol=1e-2)
    name = "ndcg" if method in CLICKS else "rmse"
    assert watched.history[-1][f"valid_{name}"] == pytest.approx(watched.evaluate(valid)[name])


@with_epochs
def test_patience_stops_and_returns_the_best_epoch(method, trainer):
    train, valid = small_split()
    valid = torchls.Ratings(*pairs(valid), 6 - valid.values)  # learning makes these worse
    model = trainer(epochs=200, patience=2).fit(train, valid)
    name, best = ("ndcg", max) if method in CLICKS else ("rmse", min)
    curve = [epoch[f"valid_{name}"] for epoch in model.history]
    assert len(curve) < 200
    assert curve[-3] == best(curve) == pytest.approx(model.evaluate(valid)[name])


@with_epochs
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
    assert all(tensor.isfinite().all() for tensor in tables(model).values() if tensor.dim())
    assert model.predict(*pairs(ratings)).isfinite().all()
    model.save(tmp_path / "model")
    assert torchls.load(tmp_path / "model").history == model.history


@pytest.mark.parametrize(("factor", "offset"), [(1e4, -3e4), (1e-6, 0.0)])
def test_defaults_do_not_depend_on_the_rating_scale(method, trainer, factor, offset):
    train, test = small_split()
    offset = 0.0 if method in CLICKS else offset
    rescaled = torchls.Ratings(*pairs(train), train.values * factor + offset)
    plain = torchls.Ratings(*pairs(train), train.values)
    expected = trainer().fit(plain).predict(*pairs(test))
    found = trainer().fit(rescaled).predict(*pairs(test))
    found = found if method in CLICKS else (found - offset) / factor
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
    model = trainer().fit(select_rows(train, (train.user_rows != 3).numpy()))
    assert model.evaluate(train)["unknown"] == (train.user_rows == 3).sum()
    assert model.recommend([3]).items == model.recommend([10**9]).items


@with_epochs
def test_starting_from_a_model_keeps_what_it_learned(method, trainer):
    train, _ = small_split()
    start = EVERY[method if method in CLICKS else "als"](rank=5, epochs=30).fit(train)
    before = start.item_factors.clone()
    warm, cold = (trainer(epochs=1).fit(train, model=model) for model in (start, None))
    name = "train_loss" if method in CLICKS else "train_rmse"
    assert warm.history[0][name] < cold.history[0][name]
    assert torch.equal(start.item_factors, before)
    with pytest.raises(InputError, match="rank=5"):
        trainer(rank=6).fit(train, model=start)


def test_streaming_from_a_prepared_file_trains_as_well(method, trainer, tmp_path):
    train, test = small_split()
    prepared = torchls.data.prepare(train, tmp_path / "train")
    epochs = 10 if method == "sgd" else 3
    streamed = trainer(epochs=epochs, memory_budget="20kB").fit(prepared)
    whole = trainer(epochs=epochs).fit(train)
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
    assert all(parameter.requires_grad for parameter in model.parameters())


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
    name, known = next(iter(setting)), {field.name for field in dataclasses.fields(make(method))}
    with pytest.raises(InputError if name in known else TypeError, match=name):
        EVERY[method](**setting)


def test_bad_calls_are_refused(method):
    train, _ = small_split()
    trainer = make(method, rank=2, epochs=1)
    with pytest.raises(InputError, match="read_ratings"):
        trainer.fit("ratings.csv")
    if method not in CLOSED:
        with pytest.raises(InputError, match="validation"):
            dataclasses.replace(trainer, patience=1).fit(train)
    with pytest.raises(InputError, match="not a device"):
        dataclasses.replace(trainer, device="gpu").fit(train)
    if method not in CLICKS:
        with pytest.raises(DataError, match="ImplicitALS"):
            trainer.fit(torchls.Ratings([1, 2], [3, 4]))


@pytest.mark.parametrize(
    "trainer", [torchls.ImplicitALS(), torchls.ItemKNN(), torchls.EASE()], ids=str
)
def test_defaults_beat_popularity(trainer):
    train, test = clicks_split()
    figures = trainer.fit(train).evaluate(test, baseline=True)
    assert figures["ndcg"] > 3 * figures["popularity_ndcg"]


# A blend holds out and orders events, so it tells repeats from counts.
@pytest.mark.parametrize("method", [each for each in CLICKS if each not in BLENDS])
def test_repeated_clicks_count_as_their_counts_do(trainer):
    users, items = map(np.array, pairs(clicks_split(60, 40)[0]))
    counts = np.random.default_rng(0).zipf(2, len(users)).clip(max=50)
    order = np.random.default_rng(1).permutation(counts.sum())
    counted = trainer().fit(torchls.Ratings(users, items, counts))
    repeated = trainer().fit(
        torchls.Ratings(users.repeat(counts)[order], items.repeat(counts)[order])
    )
    counted.fold_in(torchls.Ratings([99, 99, 1, 2], [1, 2, 77, 77], [3, 1, 1, 2]))
    repeated.fold_in(torchls.Ratings([99] * 4 + [1, 2, 2], [1, 2, 1, 1, 77, 77, 77]))
    np.testing.assert_allclose(all_predictions(repeated), all_predictions(counted), atol=1e-4)
    found, expected = (counted.recommend_for([basket]) for basket in ([3, 4, 3], {3: 2, 4: 1}))
    np.testing.assert_allclose(found.scores, expected.scores, atol=1e-6)


@on_clicks
def test_a_click_without_weight_is_no_click(method, trainer):
    train, _ = clicks_split(60, 40)
    whole = torchls.Ratings(*pairs(train))
    kept = np.arange(len(whole)) % 5 > 0
    weighted = torchls.Ratings(*pairs(train), weights=kept * 1.0)
    found, expected = (trainer().fit(each) for each in (weighted, select_rows(whole, kept)))
    if method in BLENDS:  # its weights come from other validation splits
        found.blend.settings |= expected.blend.settings
    # A trend also scores for a user who is known from weightless clicks alone.
    users = expected.known_rows("user", whole.user_ids) >= 0 if hasattr(found, "trend") else ...
    found, expected = (all_predictions(each)[users] for each in (found, expected))
    np.testing.assert_allclose(found, expected, atol=1e-4)


# These clicks are sorted by item, which is all that a model of the next one learns from them.
@pytest.mark.parametrize("method", [m for m in CLICKS if m not in ("popular", "blend-next")])
def test_a_new_item_is_recommended_to_users_like_its_own(trainer):
    train, _ = clicks_split()
    model = trainer(rank=8).fit(train)
    fans = list(range(0, 400, 6))
    model.fold_in(torchls.Ratings(fans[:55], [1000] * 55))
    assert all(1000 in items for items in model.recommend(fans[55:], k=25).items)
    assert sum(1000 in items for items in model.recommend(range(1, 60, 6)).items) <= 3
