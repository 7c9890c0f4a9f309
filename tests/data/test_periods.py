"""`split_by_time(at=...)`, `select` and `concat`, against plain Python and files read together."""

import copy
import random
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.files import events, read, rows, write
from tests.data.test_events import RULES, assert_parts, frame_of, merged, random_log
from torchls.data import Ratings, prepare, read_ratings
from torchls.data._table import FLAGS, Table
from torchls.errors import DataError, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*repeated pair")

JUNE = int(datetime(2024, 6, 1, tzinfo=UTC).timestamp())
AROUND_JUNE = Ratings(["ann", "bob", "cy"], [1, 2, 3], times=[JUNE - 1, JUNE, JUNE + 1])


def loaded(folder, log, how, stored):
    ratings = read(folder, frame_of(log).to_csv(index=False), repeats=how)
    return prepare(ratings, folder / "prepared") if stored else ratings


@pytest.mark.parametrize(
    "at",
    [
        JUNE,
        JUNE - 0.5,
        str(JUNE),
        torch.tensor(JUNE),
        "2024-06-01",
        "2024-06-01T02:00+02:00",
        date(2024, 6, 1),
        datetime(2024, 6, 1),
        datetime(2024, 5, 31, 19, tzinfo=timezone(timedelta(hours=-5))),
        np.datetime64("2024-06"),
        pd.Timestamp("2024-06-01 02:00", tz="Europe/Berlin"),
        pd.Timestamp("2024-05-31 23:59:59.000000001"),
    ],
    ids=repr,
)
def test_a_time_may_be_of_any_kind(at):
    train, test = AROUND_JUNE.split_by_time(at=at)
    assert (train.times.tolist(), test.times.tolist()) == ([JUNE - 1], [JUNE, JUNE + 1])
    assert rows(AROUND_JUNE.select(until=at)) == rows(train)
    assert rows(AROUND_JUNE.select(since=at)) == rows(test)


@pytest.mark.parametrize("at", ["soon", "01/02/2024", [JUNE], True, np.nan, pd.NaT, object()])
def test_what_is_not_one_time_is_refused(at):
    with pytest.raises(InputError, match=r"at is .*such as '2024-06-01'"):
        AROUND_JUNE.split_by_time(at=at)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_frames_own_timestamp_cuts_it_to_the_nanosecond(zone):
    times = pd.date_range("2024-06-01", periods=4, freq="ns", tz=zone)
    ratings = Ratings.from_frame(pd.DataFrame({"user": range(4), "item": 0, "time": times}))
    assert ratings.split_by_time(at=times[2])[1].user_rows.tolist() == [2, 3]


def test_a_cut_that_cannot_be_made_says_why():
    period = "from 2024-05-31T23:59:59Z to 2024-06-01T00:00:01Z"
    for at, side in [
        (0, "train on"),
        (JUNE - 1, "train on"),
        (JUNE + 1.5, "test"),
        (2**40, "test"),
    ]:
        with pytest.raises(DataError, match=f"nothing to {side}.*{period}"):
            AROUND_JUNE.split_by_time(at=at)
    with pytest.raises(InputError, match="only one"):
        AROUND_JUNE.split_by_time(0.1, at=JUNE)
    with pytest.raises(DataError, match="no events"):
        AROUND_JUNE.select(users=[]).split_by_time(at=JUNE)
    with pytest.raises(InputError, match="swap"):
        AROUND_JUNE.select(since=JUNE, until=0)
    with pytest.raises(DataError, match="no times to select by"):
        Ratings([1], [1]).select(since=0)


@pytest.mark.parametrize("seed", range(20))
def test_cuts_agree_with_plain_python_and_concat_undoes_them(tmp_path, seed):
    draw, how = random.Random(seed), RULES[seed % 5]
    log = random_log(seed)
    ratings = loaded(tmp_path, log, how, stored=seed % 2)
    at = 10**9 + draw.randrange(1, 15)
    parts = ratings.split_by_time(at=at)
    assert_parts(parts, log, {n for n, event in enumerate(log) if event[3] >= at}, how)
    rejoined, whole = sorted(log, key=lambda event: event[3] >= at), Ratings.concat(parts)
    assert (events(whole), rows(whole)) == (rejoined, merged(rejoined, how))

    users, items = set(draw.sample(range(-2, 16), 9)), draw.sample(range(8), draw.randrange(8))
    until = at + draw.randrange(9)
    part = ratings.select(users, items, at, until)
    own = [e for e in log if e[0] in users and e[1] in items and at <= e[3] < until]
    assert (events(part), rows(part)) == (own, merged(own, how))
    assert part.user_ids is ratings.user_ids and part.item_ids is ratings.item_ids


@pytest.mark.parametrize("seed", range(40))
def test_the_latest_share_is_that_of_a_stable_sort(monkeypatch, seed):
    monkeypatch.setattr(Table, "_piece", 7)
    draw = random.Random(seed)
    reach, step = draw.choice([(3, 1), (2**13, 1), (2**31, 1), (2**62, 1), (2**22, 1 / 1024)])
    times = draw.choices([draw.randrange(-reach, reach) * step for _ in range(12)], k=40)
    size = draw.randrange(1, 40)
    test = Ratings(range(40), [0] * 40, times=times).split_by_time(size / 40)[1]
    assert test.user_rows.tolist() == sorted(sorted(range(40), key=times.__getitem__)[-size:])


def test_ids_are_selected_singly_or_in_any_collection():
    for items in (2, "2", [2, 9], {2}, np.int32(2), torch.tensor([2]), pd.Series([2, 2])):
        assert rows(AROUND_JUNE.select(items=items)) == [("bob", 2, 1)]
    assert rows(AROUND_JUNE.select("bob")) == [("bob", 2, 1)]
    assert rows(AROUND_JUNE.select("eve")) == []
    assert rows(AROUND_JUNE.select(AROUND_JUNE.user_ids)) == rows(AROUND_JUNE)
    assert rows(Ratings(["7", "x"], [1, 2]).select([7, 8])) == [("7", 1, 1)]


@pytest.mark.parametrize(
    "asked", [{"users": [0, 1]}, {"items": [1, "tea"]}, {"items": 1.5}, {"items": [True, False]}]
)
def test_ids_of_the_wrong_kind_are_refused(asked):
    with pytest.raises(DataError, match=next(iter(asked))):
        AROUND_JUNE.select(**asked)


MONTHS = {  # no file repeats a pair, so only the rule that it was read with tells how to merge
    "clicks": ("user,item", "2,1\n1,1", "3,5\n2,1", {}),
    "counts": ("user,item,quantity", "2,1,4\n1,1,1", "2,1,3", {}),
    "stars": ("user,item,rating", "2,1,4\n1,1,1", "2,1,3", {}),
    "timed": ("user,item,rating,time", "2,1,4,900\n1,1,1,5", "2,1,3,7.5\n3,3,3,9999999999", {}),
    "text ids": ("user,item", "10,7\n9,7", "ann,007\n10,7", {}),
    "weights": ("user,item,rating,w", "1,1,4,3", "1,1,2,1", {"weight": "w", "repeats": "mean"}),
    "kept": ("user,item", "1,1", "1,1", {"repeats": "keep"}),
}


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", MONTHS)
def test_concat_gives_what_reading_together_gives(tmp_path, kind, stored):
    header, *bodies, options = MONTHS[kind]
    paths = [write(tmp_path / f"{n}.csv", f"{header}\n{body}\n") for n, body in enumerate(bodies)]
    parts = [read_ratings(path, **options) for path in paths]
    if stored:
        parts = [prepare(part, tmp_path / f"{n}") for n, part in enumerate(parts)]
    with pytest.warns(DataWarning, match="1 repeated pair"):
        found = Ratings.concat([Ratings([], []), *(part.select() for part in parts)])
    expected = read_ratings(paths, **options)
    for whole in (found, Ratings.concat(parts)):
        assert (rows(whole), list(whole.user_ids)) == (rows(expected), list(expected.user_ids))
        np.testing.assert_equal(whole.table.events(), expected.table.events())
        np.testing.assert_equal(whole.table.columns(), expected.table.columns())
        assert all(getattr(whole.table, n) == getattr(expected.table, n) for n in FLAGS)


def test_parts_with_no_rule_keep_their_rows_or_follow_the_others(tmp_path):
    click = Ratings([1], [2])
    assert rows(Ratings.concat([click, click])) == [(1, 2, 1)] * 2
    assert rows(Ratings.concat([click, read(tmp_path, "user,item\n1,2\n")])) == [(1, 2, 2)]


def test_files_of_earlier_releases_merge_by_their_rule_or_the_default(tmp_path):
    old = read_ratings(Path(__file__).parent / "fixtures" / "format-3.ratings")
    assert len(Ratings.concat([old, old])) == len(old)
    counts = read(tmp_path, "user,item,plays\n1,2,3\n")
    stored = prepare(counts, tmp_path / "p")
    del stored.table.file.info["merge_rule"]
    old = copy.copy(stored)  # which reads the header's entries again
    assert rows(Ratings.concat([old, old])) == rows(Ratings.concat([old, counts])) == [(1, 2, 6)]


def test_parts_that_disagree_are_refused(tmp_path):
    for column in ("values", "times", "weights"):
        with pytest.raises(DataError, match=rf"parts\[1\] has {column} and parts\[0\] has none"):
            Ratings.concat([Ratings([1], [1]), Ratings([1], [1], **{column: [1]})])
    parts = [read(tmp_path, f"user,item,{name}\n1,2,3\n") for name in ("plays", "rating")]
    with pytest.raises(DataError, match=r"'sum' in parts\[0\] and 'last' in parts\[1\]"):
        Ratings.concat(parts)
    with pytest.raises(DataError, match="1 repeated pair"):
        Ratings.concat([read(tmp_path, "user,item\n1,2\n", repeats="error")] * 2)
    for wrong in ([], AROUND_JUNE, ["january.csv"]):
        with pytest.raises(InputError, match="Ratings"):
            Ratings.concat(wrong)
