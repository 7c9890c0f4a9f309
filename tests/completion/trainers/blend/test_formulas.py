"""Each part of a blend against a dense formula that shares no code with it."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
import torch

from tests.completion.fits import all_predictions
from tests.completion.logs import ITEMS, shop
from tests.completion.trainers.blend.fits import BLENDS, blend
from torchls import Popular, Ratings
from torchls._core.sparse_rows import SparseRows
from torchls.completion.models import blend_weights
from torchls.completion.models.events import Events
from torchls.completion.models.profiles import profiles_of
from torchls.completion.models.transitions import Sequences, Transitions
from torchls.completion.models.trend import Trend
from torchls.completion.ranking.search import scores_at
from torchls.completion.trainers.blend.logit import Choices, fit_logit
from torchls.data.internal import as_counts
from torchls.errors import InputError, TorchlsError
from torchls.kernels.top_k import DenseTerm, Scores, SparseTerm

LIKE = torch.empty(0, dtype=torch.float64)


def ages(times, log):
    return (log.times > np.asarray(times)[:, None]).mean(1)


def trend(log, half_life):
    """A user counts once, at their latest event with the item."""
    latest = np.full((log.users.max() + 1, ITEMS), -1)
    np.maximum.at(latest, (log.users, log.items), log.times)
    decayed = 0.5 ** (ages(latest.ravel(), log) / (half_life or np.inf))
    return (decayed.reshape(latest.shape) * (latest >= 0)).sum(0)


def links(scorer):
    if hasattr(scorer, "targets"):
        return (scorer.sources @ scorer.targets.T).numpy()
    parts = scorer.strengths.numpy(), scorer.columns.numpy(), scorer.bounds.numpy()
    return scipy.sparse.csr_array(parts, (ITEMS, ITEMS)).toarray()


def profiles(items, age, decays, half_lives):
    """[profiles, all items], for one user's events in order."""
    events = np.eye(ITEMS)[items]
    has, back = events.any(0) * 1.0, np.arange(len(items))[::-1]
    recent = [has if decay == 1 else decay**back @ events for decay in decays]
    return np.array(
        [
            *(each / np.linalg.norm(each) for each in recent),
            has / has.sum(),
            has,
            np.log1p(events.sum(0)),
            *(np.log1p(0.5 ** (age / each) @ events) for each in half_lives),
        ]
    )


@pytest.mark.parametrize("tick", [1, 500], ids=["distinct times", "tied times"])
def test_the_trend_halves_a_user_for_each_half_life(tick):
    log = shop()._replace(times=shop().times // tick)
    found = Trend.learn(as_counts(log.ratings()), [0.01, 0.3], LIKE).counts
    np.testing.assert_allclose(found, [trend(log, each) for each in (0.01, 0.3, None)])


@pytest.mark.parametrize("half_life", [None, 0.05])
def test_popular_lists_the_trend_to_everyone(half_life):
    model = Popular(half_life=half_life, dtype=torch.float64).fit(shop().ratings())
    expected = trend(shop(), half_life)
    np.testing.assert_allclose(all_predictions(model), np.tile(expected, (120, 1)))
    top = model.recommend(["nobody", 3], 5)
    np.testing.assert_allclose(top.scores[0], -np.sort(-expected)[:5])
    unseen = np.delete(expected, shop().items_of(3))
    np.testing.assert_allclose(top.scores[1], -np.sort(-unseen)[:5])
    why = model.explain(3, 7)
    assert why.scorers == pytest.approx({"trend": expected[7]}) and why.baseline == why.score


def test_popular_counts_weights_and_no_dislikes():
    log = Ratings(list("abcde"), list("xxyyz"), [5, 1, -1, 0, 2], weights=[0.5, 1, 1, 1, 3])
    assert Popular().fit(log).predict("a", list("xyz")).tolist() == [1.5, 0, 3]


def test_a_half_life_is_a_share_of_a_log_with_times():
    for half_life in (0, -0.1, float("nan"), "week", 86_400):
        with pytest.raises(InputError, match="half_life"):
            Popular(half_life=half_life)
    with pytest.raises(TorchlsError, match="no times"):
        Popular(half_life=0.1).fit(shop().ratings(timed=False))


@pytest.mark.parametrize(("window", "direction"), [(1, 1), (4, 1), (4, -1), (100, 1)])
@pytest.mark.parametrize("k", [5, ITEMS])
def test_transitions_are_the_strongest_normalized_counts(window, direction, k):
    counts = np.zeros((ITEMS, ITEMS))
    for user in range(120):
        items = shop().items_of(user)[::direction]
        for steps in range(1, min(window + 1, len(items))):
            np.add.at(counts, (items[:-steps], items[steps:]), 1 / steps)
    expected = counts / np.sqrt(np.outer(counts.sum(1), counts.sum(0)))
    paths = Sequences.of(as_counts(shop().ratings())).paths(window, direction, torch.float64)
    found = links(Transitions.learn(paths, k, LIKE))
    np.testing.assert_allclose(found[found > 0], expected[found > 0], rtol=1e-6)
    np.testing.assert_allclose(np.sort(found)[:, -k:], np.sort(expected)[:, -k:], rtol=1e-6)
    assert (found > 0).sum(1).max() <= k


def test_profiles_weigh_by_order_number_and_age():
    log, decays, half_lives = shop(), (0.0, 0.5, 1.0), (0.02, 0.4)
    columns = {"user_rows": log.users, "item_rows": log.items, "times": log.times}
    events = Events(columns | {"values": np.ones(len(log.users))})
    found = profiles_of(events, 121, decays, half_lives, np.sort(log.times))
    pattern, table = found.pattern, found.table
    assert pattern.offsets[120] == pattern.offsets[121] == table.shape[1]
    for user in range(0, 120, 7):
        age = ages(np.sort(log.times[log.users == user]), log)
        own = slice(*pattern.offsets[user : user + 2])
        assert pattern.columns[own].tolist() == sorted(set(log.items_of(user)))
        expected = profiles(log.items_of(user), age, decays, half_lives)
        np.testing.assert_allclose(table[:, own], expected[:, pattern.columns[own]])


def test_a_dislike_has_no_place_in_a_profile():
    rows = {"user_rows": np.array([0, 0, 0, 0, 1]), "item_rows": np.array([1, 2, 2, 3, 1])}
    events = Events(rows | {"values": np.array([1.0, 1, -2, 0, -1])})
    table = profiles_of(events, 2, (0.5, 1.0), (), None).table
    assert table[:, 0].all() and not table[:, 1:].any()


def dense_parts(model, user, include_seen):
    """Each scorer's scores of all items, from the model's stored tables and weights."""
    log, settings = shop(), model.blend.settings
    factors, own = model.item_factors.detach().numpy(), model.user_factors[user].detach().numpy()
    age = ages(np.sort(log.times[log.users == user]), log)
    table = profiles(log.items_of(user), age, settings["decays"], settings["half_lives"])
    spectrum, basis = np.linalg.eigh(factors.T @ factors)
    parts = {}
    for name, weights in settings["repeats" if include_seen else "new"].items():
        if name == "factors":
            bands = np.split(basis[:, ::-1], np.cumsum(blend_weights._BAND_WIDTHS), axis=1)
            signals = np.array([factors @ band @ band.T @ own for band in bands])
        elif name == "trend":
            counts = np.array([trend(log, each) for each in model.trend.settings["half_lives"]])
            signals = np.vstack([np.log1p(counts / each) for each in blend_weights.PRIOR_COUNTS])
        elif name == "taste":
            ridge = max(spectrum[(len(spectrum) - 1) // 2], 1) * np.eye(model.rank)
            signals = table @ factors @ np.linalg.solve(factors.T @ factors + ridge, factors.T)
        else:
            signals = table @ (np.eye(ITEMS) if name == "repeats" else links(getattr(model, name)))
        parts[name] = weights @ signals[: len(weights)]
    return parts


@pytest.mark.parametrize("name", BLENDS)
@pytest.mark.parametrize("include_seen", [False, True])
def test_a_score_is_the_weighted_sum_of_the_signals(name, include_seen):
    model, users = blend(name), [0, 41, 119]
    batch = model.recommend(users, ITEMS, include_seen=include_seen)
    for place, user in enumerate(users):
        parts = dense_parts(model, user, include_seen)
        expected = sum(parts.values())
        single = model.recommend(user, ITEMS, include_seen=include_seen)
        for top, row in [(batch, place), (single, 0)]:
            hidden = set() if include_seen else set(shop().items_of(user))
            assert set(top.items[row]) == set(range(ITEMS)) - hidden
            np.testing.assert_allclose(top.scores[row], expected[top.items[row]], atol=1e-5)
        why = model.explain(user, best := single.items[0][0], include_seen=include_seen)
        assert why.scorers == pytest.approx({n: own[best] for n, own in parts.items()}, abs=1e-5)
        if not include_seen:
            np.testing.assert_allclose(model.predict(user, range(ITEMS)), expected, atol=1e-5)


@pytest.mark.parametrize("is_built", [True, False])
def test_scores_at_picks_from_the_dense_matrix(is_built, monkeypatch):
    if not is_built:
        monkeypatch.setattr("torchls.kernels.top_k.search.has_native", lambda: False)
    random = np.random.default_rng(0)
    queries, keys, biases = (random.normal(size=shape) for shape in [(9, 3), (50, 3), 50])
    own, linked = (
        random.normal(size=(rows, 50)) * (random.random((rows, 50)) < 0.1) for rows in (9, 50)
    )

    def sparse(matrix):
        rows = scipy.sparse.csr_array(matrix)
        return SparseRows(
            *map(torch.from_numpy, (rows.indptr.astype("i8"), rows.indices, rows.data))
        )

    wanted = np.array([random.permutation(50)[:12] for _ in range(9)])
    wanted[random.random(wanted.shape) < 0.3] = wanted[4] = -1
    terms = {
        "dense": ((DenseTerm(*map(torch.from_numpy, (queries, keys))),), queries @ keys.T),
        "sparse": ((SparseTerm(sparse(own), sparse(linked)),), own @ linked),
        "key_biases": (torch.from_numpy(biases), np.tile(biases, (9, 1))),
    }
    for names in [*([name] for name in terms), terms]:
        scores = Scores((9, 50), **{name: terms[name][0] for name in names})
        expected = np.take_along_axis(sum(terms[name][1] for name in names), wanted, 1)
        np.testing.assert_allclose(scores_at(scores, wanted), expected * (wanted >= 0), atol=1e-12)
    assert not scores_at(scores, np.full((9, 2), -1)).any()


@pytest.mark.parametrize(("ridge", "strength"), [(0.3, 1), (1e-3, 1), (1e-2, 30)])
def test_the_logit_finds_the_minimum_that_scipy_does(ridge, strength):
    """The signals differ in scale, the last says nothing, and at strength 30 the rest say all."""
    random = np.random.default_rng(0)
    mask = np.arange(12) < random.integers(4, 13, (150, 1))
    plain = random.normal(size=(150, 12, 3))
    liking = strength * plain @ [1.5, -1, 0] + random.gumbel(size=mask.shape)
    places = np.where(mask, -liking, np.inf).argsort(1).argsort(1)
    targets = places < random.integers(1, 4, (150, 1))
    signals = (plain * [1, 1e3, 1e-3] + [5, 0, 0]) * mask[..., None]
    centered = signals - (signals.sum(1) / mask.sum(1)[:, None])[:, None]
    scales, counts = np.sqrt((centered[mask] ** 2).mean(0)), targets.sum(1)

    def loss(weights):
        logs = scipy.special.log_softmax(np.where(mask, signals / scales @ weights, -np.inf), 1)
        entropies = -np.where(targets, logs, 0).sum(1) / counts
        return np.average(entropies, weights=counts**0.5) + ridge / 2 * weights @ weights

    best = scipy.optimize.minimize(loss, np.zeros(3))
    padded = np.dstack([signals, random.normal(size=(150, 1)) * mask])
    *found, constant = fit_logit(Choices(*map(torch.from_numpy, (padded, mask, targets))), ridge)
    assert constant == 0 and loss(np.array(found) * scales) < best.fun + 1e-4
    np.testing.assert_allclose(np.array(found) * scales, best.x, atol=0.02)
