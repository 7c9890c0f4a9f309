import json

import numpy as np
import pandas as pd
import pytest
import torch

from tests.completion.ranking.test_metrics import NAMES, TEST, TRAIN, by_definition
from torchls import ItemKNN, Ratings, evaluate_lists
from torchls.errors import DataError, DataWarning, InputError

SMALL = Ratings([1, 1, 2], [10, 20, 10])


@pytest.mark.parametrize("seed", range(20))
def test_each_users_row_matches_the_definitions(seed):
    """The lists are short, long or empty, and have duplicates and unknown items."""
    random, k = np.random.default_rng(seed), 1 + seed % 6
    users, items, values = (random.integers(size, size=40).tolist() for size in (9, 8, 3))
    lists = {user: random.integers(11, size=random.integers(8)).tolist() for user in range(12)}
    result = evaluate_lists(lists, Ratings(users, items, values), k, threshold=2 if k > 3 else None)
    wanted = {}
    for user, item, value in sorted(zip(users, items, values, strict=True)):
        if value >= 1 + (k > 3):
            wanted.setdefault(user, set()).add(item)
    expected = []
    for user, relevant in wanted.items():
        own = lists[user][:k]
        once = [None if item in own[:place] else item for place, item in enumerate(own)]
        expected.append([user, len(relevant), *by_definition(once, relevant, k)])
    frame = pd.DataFrame(result.per_user)
    assert list(frame) == ["user", "relevant", *NAMES]
    assert frame.to_numpy() == pytest.approx(np.array(expected))
    assert [result[name] for name in NAMES] == pytest.approx(np.mean(expected, axis=0)[2:])


def test_a_models_lists_score_as_the_model_does():
    model = ItemKNN().fit(TRAIN)
    result = evaluate_lists(model.recommend(TEST.user_ids.tolist()[::-1], 7), TEST, 5)
    assert json.loads(json.dumps(result)) == result
    assert result.pop("users_without_list") == 0
    assert result.items() <= model.evaluate(TEST, 5).items()


def test_lists_for_baskets_need_their_users():
    top = ItemKNN().fit(SMALL).recommend_for([[20], [10]])
    with pytest.raises(InputError, match="users="):
        evaluate_lists(top, SMALL)
    with pytest.raises(InputError, match="1 users for 2 lists"):
        evaluate_lists(top, SMALL, users=[2])
    assert evaluate_lists(top, SMALL, users=[2, 1]).per_user["recall"].tolist() == [0.5, 1]


def test_a_user_without_a_list_scores_zero_with_a_warning():
    with pytest.warns(DataWarning, match="1 of the test's 2 users have no list.*first 1"):
        result = evaluate_lists({2: [10]}, SMALL)
    assert (result["ndcg"], result["users"], result["users_without_list"]) == (0.5, 2, 1)
    assert evaluate_lists({1: [], 2: []}, SMALL)["ndcg"] == 0


def test_ids_of_another_type():
    for lists in [{"1": ("10", "20"), "2": ["10"]}, {1.0: torch.tensor([10, 20]), 2: [10.0]}]:
        assert evaluate_lists(lists, SMALL)["ndcg"] == 1
    assert evaluate_lists({1: np.array([10])}, Ratings(["1"], ["10"]))["ndcg"] == 1
    with pytest.warns(DataWarning, match="raw ids"):
        assert evaluate_lists({1: ["010"], 2: []}, SMALL)["ndcg"] == 0


@pytest.mark.parametrize(
    ("lists", "k", "error", "message"),
    [
        ([[10], [20]], 1, InputError, "give a dict"),
        ({"ann": [10]}, 1, DataError, "no user of the test has a list"),
        ({}, 1, DataError, "no user of the test has a list"),
        ({1: [10], "1": [20]}, 1, InputError, "each user once"),
        ({1: {10, 20}, 2: []}, 1, InputError, "best first"),
        ({1: "10", 2: []}, 1, InputError, "best first"),
        ({1: [(10, 0.9)], 2: []}, 1, InputError, "lists of ids|no id"),
        ({1: [10], 2: []}, 0, InputError, "k must be"),
    ],
)
def test_mistakes(lists, k, error, message):
    with pytest.raises(error, match=message):
        evaluate_lists(lists, SMALL, k)
