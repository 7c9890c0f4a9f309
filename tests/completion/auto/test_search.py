import math

import numpy as np
import pytest

from tests.completion.untrained import triples
from torchls import ALS, Ratings
from torchls.completion.auto import Search
from torchls.completion.auto.scope import EFFORTS
from torchls.completion.auto.search import along, scaling
from torchls.completion.auto.validation import held_out_splits, sample_of_users
from torchls.data import synthetic_ratings

RATINGS = synthetic_ratings(300, 100, 6000)


@pytest.mark.parametrize(("goal", "sign"), [("rating", 1), ("ranking", -1)])
def test_a_climb_finds_the_best_of_a_bowl_and_judges_nothing_twice(goal, sign):
    judged = []

    def judge(trainer, train, valid):
        judged.append((trainer, train))
        return 100 + sign * (math.log(trainer.reg / 80) ** 2 + math.log(trainer.rank / 8) ** 2)

    search = Search(goal, lambda: [(1, None), (2, None)], judge)
    moves = [scaling(2, "reg"), along("rank", [4, 8, 16, 64])]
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
    effort = EFFORTS["normal"]._replace(validation_users=40)
    splits = held_out_splits(RATINGS, goal, effort, 0, by_time=False)
    held = [each for _, valid in splits for each in triples(valid)]
    assert len(splits) > 1 and len(held) == len(set(held))
    for train, valid in splits:
        assert sorted(triples(train) + triples(valid)) == sorted(triples(RATINGS))
    assert (len({user for user, _, _ in held}) <= 40) == (goal == "ranking")


@pytest.mark.parametrize("goal", ["ranking", "rating"])
def test_the_future_is_judged_by_the_latest_ratings(goal):
    times = np.random.default_rng(0).permutation(len(RATINGS))
    timed = Ratings(RATINGS.user_rows, RATINGS.item_rows, RATINGS.values, times=times)
    ((train, valid),) = held_out_splits(timed, goal, EFFORTS["quick"], 0, by_time=True)
    assert train.times.max() < valid.times.min()
