"""What `Auto` learns from logs, and what it says of them."""

import dataclasses
import functools

import numpy as np
import pytest

import torchls
from tests.completion.fits import all_predictions
from tests.completion.logs import ITEMS, chain, drift, shop, successor
from torchls import Auto, Blend

pytestmark = pytest.mark.filterwarnings("ignore::torchls.errors.DataWarning")

QUICK = Auto(effort="quick", device="cpu", progress=False)


def test_it_follows_a_drift_unless_told_to_ignore_time():
    train, test = drift().ratings().split_by_time(0.1)
    found = QUICK.fit(train).evaluate(test, 20, baseline=True)
    assert found["ndcg"] > 0.97 * found["recent_popularity_ndcg"] > 2 * found["popularity_ndcg"]
    timeless = dataclasses.replace(QUICK, future=False).fit(train)
    assert timeless.recipe.future is False
    assert timeless.evaluate(test, 20)["ndcg"] < 0.7 * found["ndcg"]


@functools.cache
def of_the_chain(timed):
    return dataclasses.replace(QUICK, goal="next").fit(chain().ratings(timed))


@pytest.mark.parametrize("timed", [True, False])
def test_it_learns_a_markov_chain(timed):
    model = of_the_chain(timed=timed)
    assert model.recipe.goal == "next"
    sessions = [[(item + 1) % ITEMS, item] for item in range(ITEMS)]
    top = model.recommend_for(sessions, k=1, include_seen=True)
    assert np.mean(np.ravel(top.items) == successor(np.arange(ITEMS))) > 0.9


def test_the_next_item_of_a_chain_is_explained_by_the_one_before():
    model = of_the_chain(timed=True)
    lasts = [chain().items_of(user)[-1] for user in range(30)]
    reasons = [model.explain(user, successor(last)).items[0] for user, last in enumerate(lasts)]
    assert np.mean(np.equal(reasons, lasts)) > 0.8


@pytest.mark.parametrize(
    ("settings", "split"),
    [({}, "split by time"), ({"future": False}, "split at random"), ({"goal": "next"}, "last")],
)
def test_it_reports_its_split_the_baselines_and_the_repeats(settings, split, capsys):
    log = shop()
    dataclasses.replace(QUICK, progress=None, **settings).fit(log.ratings())
    out = capsys.readouterr().out
    repeats = 1 - np.unique(log[:2], axis=1).shape[1] / len(log.users)
    assert f"{repeats:.1%} of the 2,400 events are repeats." in out
    for phrase in [split, "never saw", "recent popularity", "your own most bought", "include_seen"]:
        assert phrase in out


def test_the_recipe_of_a_saved_model_trains_it_again_and_carries_it_on(tmp_path):
    log = shop().ratings()
    QUICK.fit(log).save(tmp_path / "model")
    model = torchls.load(tmp_path / "model")
    assert isinstance(model.recipe, Blend)
    recipe = dataclasses.replace(model.recipe, device="cpu")
    np.testing.assert_allclose(all_predictions(recipe.fit(log)), all_predictions(model), atol=1e-4)
    warm = recipe.fit(log, model=model)
    assert warm.history[0]["train_loss"] < model.history[0]["train_loss"]
    assert warm.explain(0, 1).scorers.keys() == model.explain(0, 1).scorers.keys()
