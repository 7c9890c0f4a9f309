"""Splits of logs whose pairs repeat, against plain Python on lists of (user, item, value, time)."""

import copy
import gc
import pickle
import random
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.files import events, read, rows
from torchls.data import Ids, Ratings, prepare
from torchls.data._preparing import prepared
from torchls.data.internal import as_counts, for_training, select_rows, without_unused_ids
from torchls.errors import DataError, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")

SOURCES = ["file", "frame", "prepared", "prepared within a budget"]
RULES = ["sum", "mean", "latest", "last", "first"]


def random_log(seed, length=120):
    draw = random.Random(seed).randrange
    return [(draw(12), draw(6), 12 * draw(1, 6), 10**9 + draw(15)) for _ in range(length)]


def frame_of(log):
    return pd.DataFrame(log, columns=["user", "item", "rating", "time"])


@pytest.fixture
def load(tmp_path):
    def load(log, source="frame", **options):
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            if source == "frame":
                return Ratings.from_frame(frame_of(log), **options)
            ratings = read(tmp_path, frame_of(log).to_csv(index=False), **options)
            if source == "file":
                return ratings
            budget = 1 if "budget" in source else None
            return prepare(tmp_path / "data", tmp_path / "p", memory_budget=budget, **options)

    return load


def merged(log, how):
    pairs = {}
    for user, item, value, time in log:
        earlier = pairs.get((user, item), []) if how == "first" else pairs.pop((user, item), [])
        pairs[user, item] = [*earlier, (value, time)]
    rule = {
        "sum": lambda own: sum(value for value, _ in own),
        "mean": lambda own: pytest.approx(sum(value for value, _ in own) / len(own)),
        "latest": lambda own: sorted(own, key=lambda each: each[1])[-1][0],
        "last": lambda own: own[-1][0],
        "first": lambda own: own[0][0],
    }[how]
    return [(*pair, rule(own)) for pair, own in pairs.items()]


def assert_parts(parts, log, held, how):
    for part, is_test in zip(parts, (False, True), strict=True):
        own = [event for place, event in enumerate(log) if (place in held) == is_test]
        assert (events(part), rows(part)) == (own, merged(own, how))


def by_time(log):
    return sorted(range(len(log)), key=lambda place: log[place][3])


def with_ties(log, held):
    orders = {log[place][::3] for place in held}
    return {place for place, event in enumerate(log) if event[::3] in orders}


def pairs_of(ratings):
    return {row[:2] for row in rows(ratings)}


@pytest.mark.parametrize("source", SOURCES)
def test_a_later_purchase_does_not_take_an_earlier_one_out_of_training(load, source):
    months = [("tea", "2024-01-10", 10), ("jam", "2024-02-10", 10), ("tea", "2024-06-10", 2)]
    log = [(user, item, 1, day) for item, day, count in months for user in range(count)]
    train, test = load(log, source, value="none").split_by_time(0.1)
    assert rows(train) == [(user, item, 1) for item in ("tea", "jam") for user in range(10)]
    assert rows(test) == [(0, "tea", 1), (1, "tea", 1)]
    assert train.times.max() < test.times.min()


@pytest.mark.parametrize("keep_ties", [False, True])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("how", RULES)
def test_splits_by_time_cut_events_and_merge_each_side(load, how, source, keep_ties):
    log = random_log(how + source)
    ratings = load(log, source, repeats=how)
    assert (events(ratings), rows(ratings)) == (log, merged(log, how))
    assert ratings.table.sums_events == (how == "sum")

    held = set(by_time(log)[-36:])
    held = with_ties(log, held) if keep_ties else held
    assert_parts(ratings.split_by_time(0.3, keep_ties=keep_ties), log, held, how)

    held = set()
    for user in range(12):
        own = [place for place in by_time(log) if log[place][0] == user]
        last = with_ties(log, own[-8:]) if keep_ties else set(own[-8:])
        held |= last if len(last) < len(own) else set()
    assert_parts(ratings.split_last(8, keep_ties=keep_ties), log, held, how)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("how", RULES)
def test_other_splits_draw_merged_rows_and_keep_their_events(load, how, source):
    log = random_log(how + source)
    ratings = load(log, source, repeats=how)
    plain = Ratings(*zip(*rows(ratings), strict=True))
    for split in (
        lambda ratings: ratings.split(0.3, seed=5),
        lambda ratings: list(ratings.folds(3, seed=1))[1],
        lambda ratings: ratings.hold_out(
            tuple(zip(*(event[:2] for event in log[:9]), strict=True))
        ),
    ):
        tested = pairs_of(split(plain)[1])
        assert_parts(split(ratings), log, {n for n, e in enumerate(log) if e[:2] in tested}, how)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("stored", [False, True])
def test_clicks_of_a_frame_split_as_those_of_a_file(load, tmp_path, seed, stored):
    log = random_log(seed)
    counts, clicks = load(log, "file", value="none"), load(log, value="none")
    clicks = prepare(clicks, tmp_path / "clicks") if stored else clicks
    found = [clicks.split(0.2, seed), *clicks.folds(3, seed=seed)]
    expected = [counts.split(0.2, seed), *counts.folds(3, seed=seed)]
    for parts, summed in zip(found, expected, strict=True):
        assert sum(map(len, parts)) == len(log)
        assert [rows(as_counts(part)) for part in parts] == list(map(rows, summed))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("value", ["none", "rating"])
def test_kept_repeats_are_drawn_row_by_row(load, source, value):
    log = random_log(0)
    places = Ratings(range(len(log)), range(len(log))).split(0.3)[1].user_rows
    test = load(log, source, value=value, repeats="keep").split(0.3)[1]
    assert [row[:2] for row in rows(test)] == [log[place][:2] for place in places]


ORDERS = [
    (user, item, 1, 10**9 + second)
    for user, second in [("cy", 0), ("bob", 1), ("ann", 2), ("bob", 3), ("ann", 4)]
    for item in range(5 * second, 5 * second + 5)
]


@pytest.mark.parametrize(
    ("split", "warning", "sizes"),
    [
        (Ratings.split_last, "3 users, first user 'cy'", (3, 10)),
        (Ratings.split_by_time, "1 user, first user 'ann'", (2, 5)),
    ],
)
def test_a_split_through_an_order_warns_unless_told_what_to_do(load, split, warning, sizes):
    ratings = load(ORDERS)
    with pytest.warns(DataWarning, match=rf"{warning}.*keep_ties=True \(--keep-ties\)") as caught:
        test = split(ratings)[1]
    assert caught[0].filename == __file__
    assert rows(test) == rows(split(ratings, keep_ties=False)[1])
    assert (len(test), len(split(ratings, keep_ties=True)[1])) == sizes
    with pytest.raises(InputError, match="keep_ties must be"):
        split(ratings, keep_ties="no")


def test_a_split_between_orders_users_or_fractions_of_a_second_is_silent(load):
    assert len(load(ORDERS).split_last(5)[1]) == len(load(ORDERS).split_by_time(0.4)[1]) == 10
    assert len(Ratings([1, 2], [1, 1], times=[7, 7]).split_by_time()[1]) == 1
    assert len(Ratings([1, 1], [1, 2], times=[7.5, 7.25]).split_last()[1]) == 1


def test_keeping_ties_leaves_neither_side_empty(load):
    train, test = load(ORDERS[:10]).split_by_time(0.8, keep_ties=True)
    assert (train.user_ids[train.user_rows], len(test)) == (["cy"] * 5, 5)
    for split in (Ratings.split_by_time, Ratings.split_last):
        with pytest.raises(DataError, match="leaves none to test"):
            split(load(ORDERS[:5]), keep_ties=True)
        with pytest.raises(DataError, match="no times"):
            split(Ratings([1, 1], [1, 2]), keep_ties=True)


EDITS = {
    "in place": lambda ratings: ratings.values.log1p_(),
    "through NumPy": lambda ratings: ratings.values.numpy().fill(3),
    "values": lambda ratings: setattr(ratings, "values", ratings.values.sqrt()),
    "weights": lambda ratings: setattr(ratings, "weights", torch.rand(len(ratings))),
    "items": lambda ratings: setattr(ratings, "item_rows", 5 - ratings.item_rows),
}


@pytest.mark.parametrize(
    ("source", "edit"), [*(("file", edit) for edit in EDITS), ("prepared", "in place")]
)
def test_edited_rows_are_split_as_they_are(load, source, edit):
    ratings = load(random_log(0), source, repeats="sum")
    EDITS[edit](ratings)
    plain = Ratings(*zip(*rows(ratings), strict=True), ratings.times, ratings.weights)
    assert not ratings.table.sums_events
    for split in (Ratings.split, lambda ratings: ratings.split_last(keep_ties=False)):
        for found, expected in zip(split(ratings), split(plain), strict=True):
            assert events(found) == events(expected)
            torch.testing.assert_close(found.weights, expected.weights)


def test_copies_keep_the_events_and_take_assignments_alone(load, tmp_path):
    ratings = load(log := random_log(0), repeats="sum")
    edited, renamed = copy.copy(ratings), copy.copy(ratings)
    edited.values = edited.values * 2
    for same in (ratings, copy.deepcopy(ratings), pickle.loads(pickle.dumps(ratings))):
        assert (rows(same), events(same)) == (merged(log, "sum"), log)
    renamed.user_ids = Ids(range(100, 120))
    assert renamed.split_last(keep_ties=False)[0].user_ids is renamed.user_ids
    assert len(prepare(renamed, tmp_path / "p").table.by_user(events=True)[0]) == 21


def test_selected_and_renumbered_rows_keep_their_events(load):
    ratings = load(log := random_log(0), repeats="sum")
    mask = (ratings.user_rows.numpy() % 3 == 1) & (ratings.item_rows.numpy() > 1)
    expected = [event for event in log if event[0] % 3 == 1 and event[1] > 1]
    for chosen in (mask, np.flatnonzero(mask)[::-1]):
        part = select_rows(ratings, chosen)
        small = without_unused_ids(part)
        assert events(part) == events(small) == expected and rows(small) == rows(part)
        assert (list(small.user_ids), list(small.item_ids)) == ([1, 4, 7, 10], [2, 3, 4, 5])
    assert events(select_rows(ratings, np.zeros(0, int))) == []
    assert len(events(select_rows(ratings, np.array([0, 0])))) == 2


def test_counts_keep_their_events_and_other_rules_stay(load):
    counts = as_counts(load(log := random_log(0), repeats="keep"))
    assert (rows(counts), events(counts), counts.table.sums_events) == (
        merged(log, "sum"),
        log,
        True,
    )
    assert as_counts(latest := load(log)) is latest and not latest.table.sums_events


@pytest.mark.parametrize("of_events", [False, True])
@pytest.mark.parametrize("form", ["plain", "training", "prepared"])
def test_by_user_agrees_with_a_stable_sort(tmp_path, monkeypatch, form, of_events):
    monkeypatch.setattr(prepared, "BLOCK", 25)
    frame = frame_of(random_log(0)).assign(w=np.arange(120) % 3)
    frame["time"] = frame.time * 3 + frame.index / 128
    with pytest.warns(DataWarning, match="repeated"):
        ratings = Ratings.from_frame(frame, weight="w", repeats="sum")
    expected = pd.DataFrame(ratings.table.events() if of_events else ratings.table.columns())
    expected = expected.sort_values("user_rows", kind="stable", ignore_index=True)
    if form != "plain":
        ratings = for_training(ratings) if form == "training" else prepare(ratings, tmp_path / "p")
    offsets, read = ratings.table.by_user(of_events)
    found = pd.DataFrame({"user_rows": np.arange(12, dtype="i4").repeat(np.diff(offsets))} | read())
    assert len(found.columns) == 6
    pd.testing.assert_frame_equal(found, expected)


def test_a_history_shares_the_grouping_of_training_and_holds_nothing_else(load):
    ratings = for_training(load(random_log(0), repeats="sum"))
    kept = [ratings.table.by_user(events)[1] for events in (False, True, True)]
    assert np.shares_memory(kept[0]()["values"], ratings.table.grouped("user").values.numpy())
    assert kept[1]()["times"] is kept[2]()["times"]
    gone = [weakref.ref(each) for each in (ratings.table, ratings.table.log()[0], ratings.values)]
    del ratings
    gc.collect()
    assert [each() for each in gone] == [None] * 3
