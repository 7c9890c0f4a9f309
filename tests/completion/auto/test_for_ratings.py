"""The plan, on made-up figures, and once on ratings."""

import pytest

import torchls
from tests.completion.catalogue import catalogue
from tests.completion.fits import small_split
from torchls.completion.auto import for_ratings
from torchls.completion.auto.scope import EFFORTS, Scope
from torchls.completion.auto.search import Search


def chosen(figure, ratings=None, numbers=10**9):
    ratings = ratings or catalogue().train
    search = Search("rating", lambda: [(None, None)], lambda trainer, *_: figure(trainer))
    return for_ratings.choose(search, Scope(ratings, ratings, EFFORTS["normal"], numbers))


def gibbs_figure(trainer):
    if isinstance(trainer, torchls.ALS):
        return 2
    gains = 0.1 * trainer.time_effects - 0.1 * trainer.histories - 0.01 * trainer.row_noise
    return 1 - gains + abs(trainer.rank - 32) / 1000


def test_only_what_gains_is_switched_on():
    assert chosen(gibbs_figure) == torchls.Gibbs(rank=32, epochs=400, burn_in=50, time_effects=True)


def test_time_effects_need_times_and_memory():
    assert not chosen(gibbs_figure, small_split()[0]).time_effects
    assert not chosen(gibbs_figure, numbers=70_000).time_effects


@pytest.mark.parametrize(("long_chain", "winner"), [(0.9, torchls.Gibbs), (1.1, torchls.ALS)])
def test_als_must_beat_a_longer_chain_too(long_chain, winner):
    def figure(trainer):
        if isinstance(trainer, torchls.ALS):
            return 1 - 0.01 * trainer.nonnegative
        return long_chain if trainer.epochs > 100 else 1.2

    found = chosen(figure)
    assert isinstance(found, winner) and getattr(found, "nonnegative", True)


def test_auto_finds_the_time_effects_and_uses_the_features():
    data = catalogue()
    model = torchls.Auto(effort="quick", progress=False).fit(data.train, item_features=data.items)
    assert model.recipe.time_effects and model.evaluate(data.cold)["unknown"] == 0
    plain = torchls.Gibbs(rank=8, epochs=30).fit(data.train)
    assert model.evaluate(data.test)["rmse"] < 0.9 * plain.evaluate(data.test)["rmse"]
