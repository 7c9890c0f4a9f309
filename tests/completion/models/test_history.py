"""A model's history of interactions, against plain lists."""

import subprocess
import sys
import warnings
from collections import Counter

import numpy as np
import pytest

import torchls
from tests.conftest import ROOT
from torchls import Ratings
from torchls.completion.models.event_table import EventTable
from torchls.completion.models.events import NO_TIME, Events


def listed(events, *names):
    return list(zip(*(events.columns[name].tolist() for name in names), strict=True))


@pytest.fixture(params=[3, 10**6])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr("torchls.completion.models.event_table._BLOCK_EVENTS", request.param)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_holds_the_latest_row_of_each_user_in_few_segments(seed, any_block_size):
    random, table, rows, versions = np.random.default_rng(seed), EventTable(), {}, []
    for _ in range(150):
        users = np.unique(random.integers(60, size=random.choice([1, 1, 2, 30])))
        owners = random.choice(users, random.integers(3 * len(users) + 1)).astype(np.int32)
        items = random.integers(40, size=len(owners), dtype=np.int32)
        table = table.replaced(users, Events({"user_rows": owners, "item_rows": items}))
        rows |= {user: items[owners == user].tolist() for user in users.tolist()}
        versions.append((table, dict(rows)))
        assert len(table.segments) <= 7
    for table, rows in versions[::7]:
        for asked in (random.integers(-1, 65, size=9), random.integers(-1, 65, size=1), None):
            offsets, columns = table.whole(65) if asked is None else table.take(asked)
            found = [each.tolist() for each in np.split(columns["item_rows"], offsets[1:-1])]
            assert found == [rows.get(user, []) for user in (range(65) if asked is None else asked)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("trainer", [torchls.ALS(rank=2), torchls.ItemKNN()], ids=repr)
def test_fold_ins_keep_each_event_with_its_time(trainer, seed, any_block_size, tmp_path):
    random, clock = np.random.default_rng(seed), iter(range(10**6))
    sums = isinstance(trainer, torchls.ItemKNN)

    def drawn(users):
        return [(user, random.integers(12), 1 + random.integers(5), next(clock)) for user in users]

    def pairs(events):
        return {event[:2] for event in events}

    active, aside = drawn(np.arange(100) % 8), []
    model = trainer.fit(Ratings(*zip(*active, strict=True)))
    assert model.num_items == 12
    for step in range(25):
        new, append = drawn(random.integers(8, size=4)), bool(random.integers(2))
        with warnings.catch_warnings(action="ignore"):
            model.fold_in(Ratings(*zip(*new, strict=True)), append=append)
        users = {event[0] for event in new}
        earlier = [event for event in aside + active if event[0] in users]
        if not (append and sums):
            earlier = [event for event in earlier if event[:2] not in pairs(new)]
        active, aside = ([e for e in each if e[0] not in users] for each in (active, aside))
        active, aside = (
            (active + earlier + new, aside) if append else (active + new, aside + earlier)
        )
        if step % 10 == 0:
            model.save(tmp_path / "model")
            model = torchls.load(tmp_path / "model")

        history, everyone = model.interactions, np.arange(8)
        found = listed(history.events(everyone), "user_rows", "item_rows", "values", "times")
        assert sorted(found, key=lambda e: e[0]) == sorted(active, key=lambda e: e[0])
        totals, expected = Counter(), Counter()
        ratings = listed(history.ratings.events(everyone), "user_rows", "item_rows", "values")
        for counter, events in [(totals, ratings), (expected, active)]:
            for user, item, value, *_ in events:
                counter[user, item] += value
        assert totals == expected and len(ratings) == len(expected if sums else active)
        lists = model.recommend(everyone, 12).items
        unseen = {(user, item) for user, items in enumerate(lists) for item in items}
        assert unseen == set(np.ndindex(8, 12)) - pairs(active + aside)
        assert [set(model.recommend(user, 12).items[0]) for user in range(8)] == [*map(set, lists)]
        counts = Counter(event[1] for event in (pairs(active + aside) if sums else active + aside))
        assert history.item_counts.tolist() == [counts[item] for item in range(12)]


@pytest.mark.parametrize("is_prepared", [False, True])
def test_the_events_behind_a_merged_log_reach_the_model(is_prepared, tmp_path):
    (tmp_path / "log.csv").write_text(
        "user,item,time\na,tea,1700000010\nb,jam,1700000020\na,jam,1700000030\na,tea,1700000040\n"
    )
    ratings = torchls.read_ratings(tmp_path / "log.csv", repeats="sum")
    ratings = torchls.data.prepare(ratings, tmp_path / "prepared") if is_prepared else ratings
    model = torchls.ImplicitALS(rank=2).fit(ratings).fold_in(Ratings(["a"], ["tea"]), append=True)
    found = listed(model.interactions.events(np.array([0])), "item_rows", "times")
    assert found == [(1, 1700000010), (0, 1700000030), (1, 1700000040), (1, NO_TIME)]


OVERWRITE = """
import sys, torchls
path = sys.argv[1]
ratings = torchls.data.prepare(torchls.data.synthetic_ratings(300, 100, 9000), path)
used, unused = (torchls.ImplicitALS(rank=2, epochs=1, neighbors=1).fit(ratings) for _ in range(2))
before = used.recommend(range(300)).items
open(path, "wb").close()
assert used.recommend(range(300)).items == before
try:
    unused.recommend(299)
except torchls.errors.StoredFileError as error:
    print(error)
"""


def test_a_model_goes_on_or_raises_once_its_prepared_file_is_overwritten(tmp_path):
    """In a process of its own, which a mapped history would end by SIGBUS."""
    command = [sys.executable, "-c", OVERWRITE, tmp_path / "prepared"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "overwritten" in done.stdout, done.stderr
