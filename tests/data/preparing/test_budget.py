"""Preparing within a memory budget gives the very file that preparing in memory does."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.data.files import events, rows
from tests.disk import disk_full_after
from torchls.data import Ratings, prepare, read_ratings, synthetic_ratings
from torchls.data._preparing import spilled
from torchls.data._reading.text import blocks
from torchls.errors import DataError, InputError

COUNT = 1500


@pytest.fixture
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(spilled, "_SMALLEST_PIECE", 100)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 8192)


def log(seed=0, **changes):
    """Shuffled, with many repeats and tied times, and one user who fills several pieces."""
    draw = np.random.default_rng(seed).integers
    columns = {
        "user": draw(-20, 80, COUNT).clip(min=0) * 3,
        "item": draw(0, 40, COUNT),
        "rating": draw(1, 11, COUNT) / 2,
        "timestamp": 10**9 + draw(0, 5, COUNT),
        "weight": draw(0, 4, COUNT),
    } | changes
    columns = {name: cells for name, cells in columns.items() if cells is not None}
    with open("log.csv", "w") as file:
        for line in [columns, *zip(*columns.values(), strict=True)]:
            print(*line, sep=",", file=file)
    return "log.csv"


def ending_in(cell, start=1):
    """A column whose kind shows only in its last chunk."""
    return [*(start + n % 97 for n in range(COUNT - 1)), cell]


def outcome(source, name, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        path = prepare(source, name, **options).table.file.path
    files = [each.read_bytes() for each in sorted(path.parent.glob(f"{name}*"))]
    return [str(each.message) for each in caught], files


def assert_same_with_a_budget(source, **options):
    assert outcome(source, "a", memory_budget=1, **options) == outcome(source, "b", **options)


@pytest.mark.parametrize("weight", ["none", "weight"])
@pytest.mark.parametrize("repeats", ["auto", "last", "first", "mean", "sum", "keep"])
def test_repeats_merge_alike(small_pieces, repeats, weight):
    assert_same_with_a_budget(log(len(repeats)), repeats=repeats, weight=weight, holdout=0.2)


KINDS = {
    "no repeats": {"item": range(COUNT)},
    "in order": {"user": np.arange(COUNT) // 30},
    "clicks": {"rating": None, "timestamp": None, "weight": None},
    "scattered ids": {"user": np.arange(COUNT) % 70 * 10**7},
    "text ids": {"item": [f"é{n * n % 31}" for n in range(COUNT)]},
    "late text id": {"user": ending_in("007")},
    "late long id": {"user": ending_in(2**40)},
    "late long time": {"timestamp": ending_in(2**32, 10**9)},
    "late fine time": {"timestamp": ending_in(10**9 + 0.5, 10**9)},
    "late bad time": {"timestamp": ending_in("soon", 10**9)},
    "late bad line": {"rating": ending_in("five")},
    "late empty rating": {"rating": ending_in("")},
}


@pytest.mark.parametrize("kind", KINDS)
def test_files_read_alike(small_pieces, kind):
    assert_same_with_a_budget(log(**KINDS[kind]), bad_lines="skip")


FORMATS = {
    "tiny.csv": "user,item,rating\na,x,1\na,x,2\nb,x,3\n",
    "quantities.csv": "customer,product,quantity\na,x,6\na,x,4\nb,y,1\na,x,-1\n",
    "netflix.txt": "1:\n7,3,2005-09-06\n8,5,2005-05-13\n2:\n7,4,2005-10-19\n",
    "lines.jsonl": '{"user": 1, "item": "x", "rating": 2}\n{"user": 2, "item": "y", "rating": 3}\n',
    "matrix.mtx": "%%MatrixMarket matrix coordinate real general\n5 4 2\n1 2 3.5\n3 1 1\n",
}


@pytest.mark.parametrize("budget", [1, "4TB"])
@pytest.mark.parametrize("name", FORMATS)
def test_a_small_file_of_any_format_fits_in_one_piece(tmp_path, monkeypatch, name, budget):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(FORMATS[name])
    assert outcome(name, "a", memory_budget=budget) == outcome(name, "b")


def test_ratings_and_prepared_files_can_be_split_within_a_budget(small_pieces):
    ratings = synthetic_ratings(300, 50, 900)
    ratings = Ratings(
        ratings.user_rows, ratings.item_rows, ratings.values.double(), times=range(900)
    )
    assert_same_with_a_budget(ratings, holdout=0.5)
    prepare(ratings, "whole")
    assert_same_with_a_budget("whole", holdout=0.001, seed=3)


@pytest.mark.parametrize("budget", [None, "1kB"])
def test_the_holdout_is_that_of_split(small_pieces, budget):
    train, test = read_ratings(log(item=range(COUNT))).split(0.3, seed=4)
    options = {"holdout": 0.3, "seed": 4, "memory_budget": budget}
    assert rows(prepare("log.csv", "train", **options)) == rows(train)
    assert rows(read_ratings("train.test")) == rows(test)
    prepare("log.csv", "train", holdout_path="named", **options)
    assert rows(read_ratings("named")) == rows(test)


@pytest.mark.parametrize("source", ["merged", "unmerged", "prepared", "edited"])
def test_a_holdout_keeps_the_events_of_a_pair_together(small_pieces, source):
    frame = pd.read_csv(log(rating=None, weight=None))
    ratings = Ratings.from_frame(frame)
    if source != "unmerged":
        with pytest.warns(match="repeated"):
            ratings = Ratings.from_frame(frame, repeats="sum")
    if source in ("prepared", "edited"):
        ratings = prepare(ratings, "whole")
    if source == "edited":
        ratings.values.log1p_()
    assert_same_with_a_budget(ratings, holdout=0.3, seed=2)
    for name, part in zip(("a", "a.test"), ratings.split(0.3, seed=2), strict=True):
        assert (rows(read_ratings(name)), events(read_ratings(name))) == (rows(part), events(part))


CUTS = [
    {"holdout": 0.3, "split": "time"},
    {"holdout": 0.3, "split": "time", "keep_ties": True},
    {"holdout": 0.9, "split": "time", "keep_ties": True},
    {"holdout": 0.001, "split": "time", "keep_ties": False},
    {"at": 10**9 + 2},
]


@pytest.mark.filterwarnings("ignore::torchls.errors.DataWarning")
@pytest.mark.parametrize("cut", CUTS, ids=str)
@pytest.mark.parametrize("kind", ["no repeats", "clicks", "late fine time", "prepared"])
def test_a_holdout_by_time_is_that_of_split_by_time(small_pieces, kind, cut):
    source = log(**{"clicks": {"rating": None, "weight": None}}.get(kind, KINDS.get(kind, {})))
    if kind == "prepared":
        prepare(source, source := "whole")
    assert_same_with_a_budget(source, **cut)
    where = {"at": cut["at"]} if "at" in cut else {"fraction": cut["holdout"]}
    parts = read_ratings(source).split_by_time(**where, keep_ties=cut.get("keep_ties"))
    for name, part in zip(("a", "a.test"), parts, strict=True):
        assert (rows(read_ratings(name)), events(read_ratings(name))) == (rows(part), events(part))


@pytest.mark.parametrize("budget", [None, 1])
@pytest.mark.parametrize(
    ("times", "message"), [(None, "no times"), ([10**9] * COUNT, "nothing to test.*2001-09-09")]
)
def test_a_cut_that_cannot_be_made_writes_nothing(small_pieces, tmp_path, budget, times, message):
    source = log(item=range(COUNT), timestamp=times)
    with pytest.raises(DataError, match=message):
        prepare(source, "out", at="2024-06-01", memory_budget=budget)
    assert not list(tmp_path.glob("out*"))


def test_refused_repeats_are_named_alike(small_pieces):
    with pytest.raises(DataError) as expected:
        read_ratings(log(), repeats="error")
    with pytest.raises(DataError) as found:
        prepare("log.csv", "out", repeats="error", memory_budget=1)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holdout": 1}, "below 1"),
        ({"holdout": -0.1}, "at least 0"),
        ({"holdout_path": "test"}, "set holdout"),
        ({"holdout": 0.1, "holdout_path": "./out"}, "both parts"),
        ({"holdout": 0.1, "holdout_path": "log.csv"}, "overwrite"),
        ({"split": "last", "holdout": 0.1}, "split must be"),
        ({"split": "time"}, "set holdout"),
        ({"at": "soon"}, "unambiguous time"),
        ({"at": 0, "holdout": 0.1}, "only one"),
        ({"at": 0, "split": "random"}, "only one"),
        ({"holdout": 0.1, "keep_ties": True}, "split by time"),
        ({"memory_budget": "lots"}, "512MB"),
    ],
)
def test_bad_settings_are_refused_before_reading(small_pieces, options, message):
    with pytest.raises(InputError, match=message):
        prepare(log(rating=["x"] * COUNT), "out", **options)


@pytest.mark.parametrize("room", [1000, 20_000])  # too little for scratch, or for the test part
def test_a_full_disk_leaves_both_old_parts_and_no_scratch(small_pieces, tmp_path, room):
    source = log(item=range(COUNT), user=[1] * COUNT, weight=None)
    prepare(synthetic_ratings(9, 9, 20), "out", holdout=0.5)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with disk_full_after(room), pytest.raises(OSError, match="scratch" if room < 2000 else None):
        prepare(source, "out", holdout=0.99, memory_budget=1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.filterwarnings("ignore:the split separates")
@pytest.mark.parametrize("split", ["random", "time"])
def test_memory_follows_the_budget_and_not_the_ratings(small_pieces, monkeypatch, split):
    monkeypatch.setattr("torchls.data._preparing.array_file._PAGE", 1 << 16)
    monkeypatch.setattr(spilled.blocks, "__defaults__", (4096,))
    monkeypatch.setattr("torchls.data._converting.arrays.BLOCK", 4096)
    users, items = np.random.default_rng(0).integers(1, 1000, (2, 200_000)).tolist()
    with open("big.csv", "w") as file:
        file.writelines(
            f"{user},{item},3,{10**9 + user * item}\n"
            for user, item in zip(users, items, strict=True)
        )
    outcome(log(), "imports", memory_budget=1)
    tracemalloc.start()
    try:
        with pytest.warns(match="repeated"):
            prepare("big.csv", "out", memory_budget="1.5MB", holdout=0.1, split=split)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5e6 < 12 * len(users)
