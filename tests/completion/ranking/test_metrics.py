import math
import pickle
from collections import Counter, defaultdict

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, sem
from sklearn.metrics import mean_absolute_error, root_mean_squared_error

from tests.completion.untrained import named_ratings, random_model, triples
from torchls import ImplicitALS, ItemKNN, Ratings, TopItems
from torchls.completion.models import event_table
from torchls.completion.ranking import metrics as _metrics
from torchls.errors import DataError, DataWarning, InputError

NAMES = ["precision", "recall", "ndcg", "map", "hit_rate", "mrr"]
TRAIN, HELD = named_ratings().split(0.3)
# With a numbering of its own, a repeated pair, an unknown user and an unknown item.
ROWS = [*triples(HELD), triples(HELD)[0], ("nobody", 100, 5.0), ("u1", 999, 4.0)]
USERS, ITEMS, VALUES = zip(*ROWS, strict=True)
TEST = Ratings(USERS, ITEMS, VALUES)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(_metrics, "_BLOCK", 50)
    monkeypatch.setattr(event_table, "_BLOCK_EVENTS", 30)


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
            "unknown_users": sum(user not in users for user in USERS),
            "unknown_items": sum(item not in items for item in ITEMS),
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
        float(bool(places)),
        1 / places[0] if places else 0.0,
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
    found = [metrics[name] for name in NAMES]
    assert found == pytest.approx(expected)


def test_implicit_models_are_judged_by_their_top_ten():
    model = ImplicitALS(rank=4, epochs=2).fit(TRAIN)
    assert model.evaluate(TEST) == model.evaluate(TEST, k=10)
    counts = {"count", "unknown", "unknown_users", "unknown_items", "users", "relevant", "seen"}
    means = {name + end for name in NAMES for end in ["", "_low", "_high"]}
    assert set(model.evaluate(TEST)) == means | counts


def random_log(random, count, users=12, items=15):
    """(user, item, time), with repeats and ties."""
    columns = (random.integers(size, size=count).tolist() for size in (users, items, 40))
    return list(zip(*columns, strict=True))


def as_ratings(log, times=True):
    users, items, moments = zip(*log, strict=True)
    return Ratings(users, items, times=moments if times else None)


def recent_popularity(log):
    """For each item, a key that sorts the best first."""
    start = sorted(time for *_, time in log)[-math.ceil(len(log) / 20)]
    recent = Counter(item for _, item in {(u, i) for u, i, time in log if time >= start})
    ever = Counter(item for _, item in {(u, i) for u, i, _ in log})
    return {item: (-recent[item], -ever[item], item) for item in ever}


@pytest.mark.parametrize("seed", range(12))
def test_filters_counts_and_baselines_match_plain_python(seed):
    random = np.random.default_rng(seed)
    log, future = random_log(random, 90), random_log(random, 40, users=14, items=17)
    model, k, include_seen = ItemKNN().fit(as_ratings(log)), 1 + seed % 5, seed % 2 == 0
    wanted = {user: {item for u, item, _ in future if u == user} for user, *_ in future}
    own = {user: Counter(item for u, item, _ in log if u == user) for user in wanted}
    allowed, excluded = list(range(seed % 3, 15)), {user: [user] for user in wanted}
    options = {"allowed": allowed, "excluded": excluded, "include_seen": include_seen}
    found = model.evaluate(as_ratings(future), k, baseline=True, **options)

    recent = recent_popularity(log)
    keys = {
        "popularity_": lambda user, item: recent[item][1:],
        "recent_popularity_": lambda user, item: recent[item],
        "most_bought_": lambda user, item: (-own[user][item], recent[item]),
    }
    lists = {"": model.recommend(list(wanted), k, **options).items}
    for prefix, key in list(keys.items())[: 2 + include_seen]:
        offered = [
            (user, {*allowed} & {*recent} - {user, *([] if include_seen else own[user])})
            for user in wanted
        ]
        lists[prefix] = [sorted(items, key=lambda i: key(u, i))[:k] for u, items in offered]
    for prefix, each in lists.items():
        rows = [by_definition(*pair, k) for pair in zip(each, wanted.values(), strict=True)]
        assert [found[prefix + name] for name in NAMES] == pytest.approx(np.mean(rows, axis=0))
    assert ("most_bought_ndcg" in found) == include_seen
    assert found["users"] == len(wanted)
    assert found["relevant"] == sum(map(len, wanted.values()))
    assert found["seen"] == sum(len(wanted[user] & {*own[user]}) for user in wanted)


def test_a_visitors_most_bought_come_from_their_given_events():
    model = ItemKNN().fit(Ratings([1, 1, 2, 2], [10, 11, 10, 12]))
    given, test = Ratings([7, 7, 7], [10, 12, 12]), Ratings([7], [12])
    found = model.evaluate(test, 1, given=given, include_seen=True, baseline=True)
    assert (found["most_bought_mrr"], found["popularity_mrr"], found["seen"]) == (1, 0, 1)
    assert "recent_popularity_mrr" not in found


def test_the_trend_follows_fold_ins_and_takes_events_without_times_as_the_latest():
    log = random_log(np.random.default_rng(0), 200)
    train = as_ratings([*log, (0, 99, 50)]).split_by_time(0.001)[0]  # item 99 has no events
    model = ImplicitALS(rank=2, epochs=1).fit(train)
    new = [(3, 4, math.inf), (3, 4, math.inf), (20, 4, math.inf), (5, 7, math.inf)]
    model.fold_in(as_ratings(new, times=False), append=True)
    trend, expected = model.interactions.trend, recent_popularity(log + new)
    assert model.item_ids[np.argsort(-trend, kind="stable")] == [
        *sorted(expected, key=expected.get),
        99,
    ]
    assert (trend > 0).tolist() == [True] * 15 + [False]
    timeless = ItemKNN().fit(as_ratings(log, times=False)).interactions
    assert timeless.trend.tolist() == timeless.popularity().tolist()


def interval(values):
    found = _metrics.averaged({"x": torch.tensor(values, dtype=torch.float64)})
    return found["x_low"], found["x_high"]


@pytest.mark.parametrize(("hits", "users"), [(0, 1), (1, 1), (0, 30), (4, 30), (30, 30)])
def test_the_interval_of_a_hit_rate_is_wilsons(hits, users):
    expected = binomtest(hits, users).proportion_ci(method="wilson")
    assert interval([1] * hits + [0] * (users - hits)) == pytest.approx(expected)


def test_intervals_cover_the_mean_and_are_no_wider_than_they_need_be():
    random = np.random.default_rng(0)
    for users in [1, 3, 30, 300]:
        samples = random.beta(2, 3, (2000, users)) * (random.random((2000, users)) < 0.25)
        low, high = np.transpose([interval(each) for each in samples])
        assert ((low >= 0) & (high <= 1)).all()
        assert np.mean((low < 0.1) & (high > 0.1)) > 0.92
    assert np.mean(high - low) == pytest.approx(2 * 1.96 * sem(samples, axis=1).mean(), rel=0.03)


def test_a_test_set_that_the_model_has_seen_gets_one_warning_that_says_why():
    with pytest.warns(DataWarning, match="include_seen=True .--include-seen") as caught:
        model = ImplicitALS(rank=2, epochs=3).fit(TRAIN, valid=TRAIN)
    assert len(caught) == 1
    with pytest.warns(DataWarning, match=f"already seen {len(TRAIN)} of the {len(TRAIN)}"):
        assert model.evaluate(TRAIN)["ndcg"] == 0
    assert model.evaluate(TRAIN, include_seen=True)["ndcg"] > 0


def test_lists_know_their_users():
    model, users = random_model(TRAIN), ["u1", "nobody"]
    for asked in [users, users[:1], users[1:], np.array(users)]:
        top = model.recommend(asked)
        assert top.users == list(asked)
        assert top.users is not asked
    released = TopItems(top.items, top.scores)
    del vars(released)["users"]
    assert pickle.loads(pickle.dumps(released)).users is None


@pytest.mark.parametrize(
    ("ratings", "options", "error", "message"),
    [
        (Ratings([], [], []), {}, DataError, "no ratings"),
        (Ratings(USERS, ITEMS), {}, DataError, "no values"),
        ("test.csv", {}, InputError, "read_ratings"),
        (TEST, {"k": 0}, InputError, "k must be"),
        (TEST, {"threshold": 4}, InputError, "give k"),
        (TEST, {"excluded": [100]}, InputError, "give k"),
        (TEST, {"k": 5, "threshold": 6}, DataError, "highest is 5"),
    ],
)
def test_meaningless_requests_are_refused(ratings, options, error, message):
    with pytest.raises(error, match=message):
        random_model(TRAIN).evaluate(ratings, **options)
