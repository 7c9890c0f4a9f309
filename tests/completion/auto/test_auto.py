import dataclasses
import functools
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import all_predictions, tables
from tests.completion.untrained import triples
from torchls import Auto, Blend, ImplicitALS, Ratings
from torchls.completion.auto import for_ranking
from torchls.completion.auto.scope import EFFORTS, Scope
from torchls.completion.auto.search import Search
from torchls.completion.models.neighbors import Neighbors
from torchls.completion.settings import as_flags
from torchls.data import synthetic_ratings
from torchls.errors import DataError, InputError, StoredFileError

QUICK = Auto(effort="quick", device="cpu", progress=False)


@functools.cache
def clicks():
    """Each user clicks mostly within one of six groups of items, so popularity says little."""
    random = np.random.default_rng(0)
    users = np.arange(120).repeat(10)
    groups = np.where(random.random(len(users)) < 0.9, users % 6, random.integers(6, size=1200))
    pairs = np.unique(np.stack([users, 15 * groups + random.integers(15, size=1200)]), axis=1)
    return Ratings(*pairs).split(0.2)


@functools.cache
def fitted():
    return QUICK.fit(clicks()[0])


def lists(model):
    return model.recommend(list(range(120)), k=5).items


def test_it_finds_the_groups_and_its_recipe_trains_the_same_model(tmp_path):
    (train, test), model = clicks(), fitted()
    figures = model.evaluate(test, baseline=True)
    assert figures["recall"] > 0.7 > 0.3 > figures["popularity_recall"]
    pasted = eval(repr(model.recipe), {name: getattr(torchls, name) for name in torchls.__all__})
    assert lists(dataclasses.replace(pasted, device="cpu").fit(train)) == lists(model)
    model.save(tmp_path / "model")
    assert torchls.load(tmp_path / "model").recipe == pasted


def test_it_says_its_goal_and_its_choice_and_repeats_itself(capsys):
    model = dataclasses.replace(QUICK, progress=None).fit(clicks()[0])
    assert capsys.readouterr().out.splitlines()[:4] == [
        "Goal: ranking, since the data have no values.",
        f"Chose {fitted().recipe!r}",
        f"As flags: {as_flags(fitted().recipe)}",
        f"In the whole log, 0.0% of the {len(clicks()[0]):,} events are repeats.",
    ]
    assert lists(model) == lists(fitted())


def test_repeated_rows_and_counts_give_the_same_factors():
    users, items, _ = zip(*triples(clicks()[0]), strict=True)
    counts = np.random.default_rng(0).zipf(2, len(users)).clip(max=50)
    repeated = Ratings(np.repeat(users, counts), np.repeat(items, counts))
    model = QUICK.fit(repeated)
    counted = dataclasses.replace(model.recipe, device="cpu").fit(Ratings(users, items, counts))
    torch.testing.assert_close(model.item_factors, counted.item_factors)


class Stop(Exception):
    pass


@pytest.fixture
def judged(monkeypatch):
    """The trials so far. Once there are `judged.most` of them, the next one stops the fit."""

    class Calls(list):
        most = None

    calls = Calls()

    def counting(goal, splits, judge, *others):
        def counted(trainer, train, valid):
            if len(calls) == calls.most:
                raise Stop
            calls.append((trainer, train, valid))
            return judge(trainer, train, valid)

        return Search(goal, splits, counted, *others)

    monkeypatch.setattr("torchls.completion.auto.trainer.Search", counting)
    return calls


def test_a_stopped_search_resumes_without_repeating_a_trial(judged, tmp_path):
    train, path = clicks()[0], tmp_path / "checkpoint"
    QUICK.fit(train)
    judged.most = sum(trainer == judged[0][0] for trainer, _, _ in judged)  # one trial's splits
    judged.clear()
    with pytest.raises(Stop):
        QUICK.fit(train, checkpoint=path)
    judged.most = None
    assert lists(QUICK.fit(train, checkpoint=path)) == lists(fitted())
    trials = len(judged)
    assert trials == len({(trainer, tuple(triples(valid))) for trainer, _, valid in judged})
    assert lists(QUICK.fit(train, checkpoint=path)) == lists(fitted())
    assert len(judged) == trials
    for other, difference in [
        (dataclasses.replace(QUICK, seed=1), "seed"),
        (ImplicitALS(), "Auto"),
    ]:
        with pytest.raises(StoredFileError, match=difference):
            other.fit(train, checkpoint=path)


def test_the_checkpoint_of_another_method_is_left_alone(tmp_path):
    path = tmp_path / "checkpoint"
    ImplicitALS(epochs=1).fit(clicks()[0], checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(StoredFileError, match="ImplicitALS there and Auto here"):
        QUICK.fit(clicks()[0], checkpoint=path)
    assert path.read_bytes() == before


def test_given_validation_ratings_are_judged_by_and_not_learned(judged):
    train, valid = clicks()
    model = QUICK.fit(train, valid)
    assert {(len(part), len(held)) for _, part, held in judged} == {(len(train), len(valid))}
    assert len(model.interactions.rows().columns) == len(train)


def test_large_data_is_searched_on_a_sample_and_learned_whole(judged, monkeypatch):
    monkeypatch.setitem(EFFORTS, "quick", EFFORTS["quick"]._replace(sample=400))
    model = QUICK.fit(clicks()[0])
    assert max(len(part) for _, part, _ in judged) < 400
    assert len(model.interactions.rows().columns) == len(clicks()[0])


@pytest.mark.parametrize("megabytes", [100, 300, 2000])
def test_a_plan_keeps_to_the_memory_when_larger_is_always_better(megabytes):
    users, items = 200_000, 6000
    data = Ratings(np.arange(users), np.arange(users) % items)
    tried = []

    def judge(trainer, train, valid):
        tried.append(trainer)
        return getattr(trainer, "rank", 100)

    search = Search("ranking", lambda: [(data, data)], judge)
    scope = Scope(data, data, EFFORTS["thorough"], megabytes * 250_000)
    ranks = [each.rank for each in (for_ranking.choose(search, scope, Blend()), *tried)]
    assert megabytes / 8 < 4e-6 * (users + items) * max(ranks) < megabytes / 2


@pytest.mark.parametrize(("memory", "has_room"), [(200_000, False), (10**8, True)])
def test_a_search_finds_links_only_where_they_fit_in_memory(memory, has_room, monkeypatch):
    """The 90 items' links take 65 kB of each kind, and may have a quarter of the memory."""
    monkeypatch.setattr("torchls.completion.auto.trainer.available_memory", lambda _: memory)
    with mock.patch.object(Neighbors, "learn", wraps=Neighbors.learn) as learn:
        model = QUICK.fit(clicks()[0])
    assert learn.called == has_room
    assert sum(table.nbytes for table in tables(model).values()) < memory / 2


@pytest.mark.parametrize("trainer", [ImplicitALS(rank=256), Auto(progress=False)], ids=repr)
def test_a_rank_far_above_the_number_of_items_gives_a_model(trainer):
    clicked = np.random.default_rng(0).random((300, 13)) < 0.3
    scores = all_predictions(trainer.fit(ratings := Ratings(*clicked.nonzero())))
    clicked = clicked[ratings.user_ids.tolist()]
    assert np.isfinite(scores).all() and scores[clicked].mean() > scores[~clicked].mean()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_blend_gets_the_strength_of_the_best_trial(sign):
    train, alphas = clicks()[0], []

    def judge(trainer, train, valid):
        alphas.append(trainer.alpha)
        return 1000 + sign * trainer.alpha

    search = Search("ranking", lambda: [(train, train)], judge)
    scope = Scope(train, train, EFFORTS["normal"], 10**9)
    chosen = for_ranking.choose(search, scope, Blend(goal="next"))
    assert (chosen.goal, sign * chosen.alpha) == ("next", max(sign * each for each in alphas))


@pytest.mark.parametrize("values", [None, [5, 3, 4]])
def test_too_few_ratings_to_search_on_still_give_a_model(values):
    auto = dataclasses.replace(QUICK, dtype=torch.float64, seed=3)
    model = auto.fit(Ratings(["ann", "ann", "bob"], [1, 2, 1], values))
    assert model.recommend("bob").items == [[2]]
    assert (model.recipe.dtype, model.recipe.seed) == (torch.float64, 3)


def test_what_it_cannot_do_is_refused():
    for setting in [{"goal": "best"}, {"effort": 3}, {"future": "no"}]:
        with pytest.raises(InputError, match=next(iter(setting))):
            Auto(**setting)
    with pytest.raises(DataError, match="needs rating values"):
        Auto(goal="rating").fit(clicks()[0])
    with pytest.raises(DataError, match="no times"):
        Auto(future=True).fit(synthetic_ratings(30, 30, 200))
    with pytest.raises(InputError, match="recipe"):
        QUICK.fit(clicks()[0], model=fitted())


def test_format_2_always_opens_with_its_recipe_and_resumes_with_its_choice(judged, tmp_path):
    """The fixtures stand for users' files. Never write them again."""
    fixtures = Path(__file__).with_name("fixtures")
    model = torchls.load(fixtures / "model-2.safetensors")
    assert model.recipe == ImplicitALS(rank=256)
    path = shutil.copy(fixtures / "auto-2.checkpoint", tmp_path)
    resumed = QUICK.fit(clicks()[0], checkpoint=path)
    assert (resumed.recipe, judged) == (model.recipe, [])
    pairs = list(range(90)), list(range(90))
    torch.testing.assert_close(resumed.predict(*pairs), model.predict(*pairs))
