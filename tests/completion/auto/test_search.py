import math

import numpy as np
import pytest

from tests.completion.untrained import triples
from torchls import ALS, Ratings
from torchls.completion.auto import Search, for_ratings
from torchls.completion.auto.scope import EFFORTS
from torchls.completion.auto.search import scaling
from torchls.completion.trainers.blend import splits as list_splits
from torchls.completion.training.sampling import sample_of_users
from torchls.data import synthetic_ratings

RATINGS = synthetic_ratings(300, 100, 6000)
TIMES = np.random.default_rng(0).permutation(len(RATINGS))
TIMED = Ratings(RATINGS.user_rows, RATINGS.item_rows, RATINGS.values, times=TIMES)


def held_out_splits(ratings, goal, by_time):
    if goal == "rating":
        return for_ratings.validation_splits(ratings, EFFORTS["normal"], 0, by_time)
    return list_splits.validation_splits(ratings, goal, by_time, 0)[1]


@pytest.mark.parametrize(("goal", "sign"), [("rating", 1), ("ranking", -1)])
def test_a_climb_finds_the_best_of_a_bowl_and_judges_nothing_twice(goal, sign):
    judged = []

    def judge(trainer, train, valid):
        judged.append((trainer, train))
        return 100 + sign * (math.log(trainer.reg / 80) ** 2 + math.log(trainer.rank / 8) ** 2)

    search = Search(goal, lambda: [(1, None), (2, None)], judge)
    moves = [scaling(2, "reg"), lambda trainer, step: {"rank": int(trainer.rank * 2**step)}]
    assert search.climb(ALS(), 2 * moves) == ALS(reg=80.0, rank=8)
    assert len(judged) == len(set(judged))


def test_a_sample_holds_whole_users_and_no_empty_rows():
    sample = sample_of_users(RATINGS, 1000, seed=0)
    users = set(sample.user_ids)
    assert triples(sample) == [each for each in triples(RATINGS) if each[0] in users]
    assert 1000 <= len(sample) < 1100
    assert sample.table.counts("user").all() and sample.table.counts("item").all()
    assert users != set(sample_of_users(RATINGS, 1000, seed=1).user_ids)


@pytest.mark.parametrize("goal", ["ranking", "rating"])
def test_splits_hold_out_different_ratings_and_never_train_on_them(goal):
    splits = held_out_splits(RATINGS, goal, by_time=False)
    held = [each for _, valid in splits for each in triples(valid)]
    assert len(splits) > 1 and len(held) == len(set(held))
    for train, valid in splits:
        assert sorted(triples(train) + triples(valid)) == sorted(triples(RATINGS))


@pytest.mark.parametrize("goal", ["ranking", "rating"])
def test_the_future_is_judged_by_the_latest_ratings(goal):
    splits = held_out_splits(TIMED, goal, by_time=True)
    assert all(train.times.max() < valid.times.min() for train, valid in splits)
    assert splits[-1][1].times.max() == TIMED.times.max()


@pytest.mark.parametrize(
    ("goal", "future", "kind"),
    [("ranking", False, "random"), ("ranking", None, "time"), ("next", None, "last")],
)
def test_lists_are_validated_on_a_limited_number_of_users(goal, future, kind, monkeypatch):
    monkeypatch.setitem(list_splits._USERS, kind, 100)
    found, splits = list_splits.validation_splits(TIMED, goal, future, 0)
    assert found == kind
    assert 50 < sum(valid.table.counts("user").count_nonzero() for _, valid in splits) <= 100


def test_short_sessions_are_validated_on_their_last_events():
    events = np.arange(900)
    sessions = Ratings(events // 3, events * 7 % 50, times=events)
    kind, splits = list_splits.validation_splits(sessions, "ranking", None, 0)
    assert kind == "last" and splits[-1][1].times.tolist() == events[2::3].tolist()
