import numpy as np
import pytest

from tests.completion.ranking.test_metrics import as_ratings, random_log
from torchls import ALS, ItemKNN, Ratings, backtest
from torchls.completion.trainers.one_step import OneStepTrainer
from torchls.errors import DataError, InputError

LOG = random_log(np.random.default_rng(0), 200)


@pytest.mark.parametrize("seed", range(6))
def test_each_window_is_tested_after_a_fit_on_all_before_it(seed):
    log = random_log(np.random.default_rng(seed), 200, items=40)  # unsorted, with ties
    count, options = 1 + seed % 3, {"k": 3, "include_seen": seed > 2}
    users, items, times = zip(*log, strict=True)
    frame = {"user": users, "item": items, "time": times}
    merged = Ratings.from_frame({name: list(each) for name, each in frame.items()}, repeats="sum")
    windows = backtest(ItemKNN(), merged, count, **options)
    edges = [*(sorted(times)[-20 * left] for left in range(count, 0, -1)), max(times) + 1]
    assert [window["since"] for window in windows] == edges[:-1]
    assert [window["until"] for window in windows] == edges[1:]
    for window in windows:
        past = [event for event in log if event[2] < window["since"]]
        test = [event for event in log if window["since"] <= event[2] < window["until"]]
        expected = (
            ItemKNN().fit(as_ratings(past)).evaluate(as_ratings(test), baseline=True, **options)
        )
        expected = {name: value for name, value in expected.items() if "ndcg" in name}
        assert {name: window[name] for name in expected} == pytest.approx(expected)
        sizes = [len({event[:2] for event in part}) for part in (past, test)]
        assert [window["trained_on"], window["count"]] == sizes


def test_predicted_ratings_are_compared_with_the_training_mean():
    users, items, _ = zip(*LOG, strict=True)
    values = np.random.default_rng(0).integers(1, 6, 200)
    ratings, trainer = Ratings(users, items, values, times=range(200)), ALS(rank=2, epochs=2)
    [window] = backtest(trainer, ratings, 1, fraction=0.25)
    errors = values[150:] - values[:150].mean()
    assert window["mean_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    past, test = ratings.split_by_time(0.25)
    assert window["rmse"] == trainer.fit(past).evaluate(test)["rmse"]
    assert "recent_popularity_ndcg" in backtest(trainer, ratings, 1, k=3)[0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ratings": as_ratings(LOG, times=False)}, DataError, "no times"),
        (
            {"ratings": as_ratings([(u, i, t // 20) for u, i, t in LOG])},
            DataError,
            "different times",
        ),
        ({"windows": 10}, InputError, "none to train on"),
        ({"windows": 0}, InputError, "windows"),
        ({"fraction": 0}, InputError, "fraction"),
        ({"k": 0}, InputError, "k must be"),
        ({"trainer": ItemKNN}, InputError, "takes a trainer"),
        ({"trainer": ALS(patience=2)}, InputError, "set epochs"),
    ],
)
def test_mistakes_are_found_before_any_fit(arguments, error, message, monkeypatch):
    monkeypatch.setattr(OneStepTrainer, "fit", None)
    with pytest.raises(error, match=message):
        backtest(**{"trainer": ItemKNN(), "ratings": as_ratings(LOG)} | arguments)
