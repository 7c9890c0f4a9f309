import math
from collections import defaultdict

import numpy as np
import pytest
from sklearn.metrics import mean_absolute_error, root_mean_squared_error

from tests.completion.untrained import named_ratings, random_model, triples
from torchls import ImplicitALS, Ratings
from torchls.completion.ranking import metrics as _metrics
from torchls.errors import DataError, InputError

TRAIN, HELD = named_ratings().split(0.3)
# With a numbering of its own, a repeated pair, an unknown user and an unknown item.
ROWS = [*triples(HELD), triples(HELD)[0], ("nobody", 100, 5.0), ("u1", 999, 4.0)]
USERS, ITEMS, VALUES = zip(*ROWS, strict=True)
TEST = Ratings(USERS, ITEMS, VALUES)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_metrics, "_BLOCK", 50)


def test_errors_match_scikit_learn():
    model = random_model(TRAIN)
    predictions = model.predict(USERS, ITEMS)
    users, items, _ = zip(*triples(TRAIN), strict=True)
    assert model.evaluate(TEST) == pytest.approx(
        {
            "rmse": root_mean_squared_error(VALUES, predictions),
            "mae": mean_absolute_error(VALUES, predictions),
            "count": len(ROWS),
            "unknown": sum(user not in users or item not in items for user, item, _ in ROWS),
        }
    )


def by_definition(listed, relevant, k):
    places = [place for place, item in enumerate(listed, 1) if item in relevant]
    ideal = range(1, min(k, len(relevant)) + 1)
    dcg, ideal_dcg = (sum(1 / math.log2(place + 1) for place in each) for each in [places, ideal])
    precisions = [hits / place for hits, place in enumerate(places, 1)]
    return (
        len(places) / k,
        len(places) / len(relevant),
        dcg / ideal_dcg,
        sum(precisions) / ideal[-1],
    )


@pytest.mark.parametrize("k", [1, 5, 100])
@pytest.mark.parametrize("threshold", [None, 4])
def test_ranking_metrics_match_their_definitions(k, threshold):
    model = random_model(TRAIN)
    relevant = defaultdict(set)
    for user, item, value in ROWS:
        if value >= (threshold or 0):
            relevant[user].add(item)
    lists = zip(model.recommend(list(relevant), k).items, relevant.values(), strict=True)
    expected = np.mean([by_definition(listed, wanted, k) for listed, wanted in lists], axis=0)
    metrics = model.evaluate(TEST, k=k, threshold=threshold)
    found = [metrics[name] for name in ["precision", "recall", "ndcg", "map"]]
    assert found == pytest.approx(expected)


def test_implicit_models_are_judged_by_their_top_ten():
    model = ImplicitALS(rank=4, epochs=2).fit(TRAIN)
    assert model.evaluate(TEST) == model.evaluate(TEST, k=10)
    assert set(model.evaluate(TEST)) == {"precision", "recall", "ndcg", "map", "count", "unknown"}


@pytest.mark.parametrize(
    ("ratings", "options", "error", "message"),
    [
        (Ratings([], [], []), {}, DataError, "no ratings"),
        (Ratings(USERS, ITEMS), {}, DataError, "no values"),
        ("test.csv", {}, InputError, "read_ratings"),
        (TEST, {"k": 0}, InputError, "k must be"),
        (TEST, {"threshold": 4}, InputError, "give k"),
        (TEST, {"k": 5, "threshold": 6}, DataError, "highest is 5"),
    ],
)
def test_meaningless_requests_are_refused(ratings, options, error, message):
    with pytest.raises(error, match=message):
        random_model(TRAIN).evaluate(ratings, **options)
