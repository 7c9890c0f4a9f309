import gc
import os
import pickle
from pathlib import Path

import pytest
import torch

from tests.data.files import CLEAN, ROWS, events, rows, write
from torchls.data import Ratings, prepare, read_ratings, synthetic_ratings
from torchls.data._preparing import array_file
from torchls.data._preparing.prepared import PreparedRatings
from torchls.data._table import Table
from torchls.errors import InputError, StoredFileError, TorchlsError

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1.ratings"
SOURCES = {
    "synthetic": synthetic_ratings(60, 200, 300),
    "text ids": Ratings(
        ["é", "b", "é"], [2**40, 1, 1], torch.ones(3).double(), times=[3, 2**40, 1]
    ),
    "no values": Ratings([1, 2], ["", ""]),
}


@pytest.mark.parametrize("name", SOURCES)
def test_prepared_ratings_act_like_their_source(tmp_path, name):
    source = SOURCES[name]
    prepare(source, tmp_path / "p")
    opened = pickle.loads(pickle.dumps(read_ratings(tmp_path / "p")))
    assert (opened.table.summary(), opened.table.fingerprint()) == (
        source.table.summary(),
        source.table.fingerprint(),
    )
    assert (len(opened), opened.num_users) == (len(source), source.num_users)
    assert not opened.table._maps
    assert (rows(opened), opened.table.has_values) == (rows(source), source.table.has_values)
    assert rows(opened.split(0.4, seed=1)[1]) == rows(source.split(0.4, seed=1)[1])
    torch.testing.assert_close(opened.times, source.times)
    for side in ("user", "item"):
        torch.testing.assert_close(opened.table.grouped(side), source.table.grouped(side))
        assert torch.equal(opened.table.counts(side), source.table.counts(side))


@pytest.mark.parametrize(("start", "stop"), [(0, 200), (17, 90), (5, 5), (199, 200)])
def test_reading_a_span_of_rows(tmp_path, start, stop):
    offsets, columns, values, _ = SOURCES["synthetic"].table.grouped("item")
    span = slice(offsets[start], offsets[stop])
    torch.testing.assert_close(
        tuple(prepare(SOURCES["synthetic"], tmp_path / "p").table.read_rows("item", start, stop)),
        (offsets[start : stop + 1] - offsets[start], columns[span], values[span], None),
    )


def test_preparing_a_file(tmp_path):
    source = write(tmp_path / "a.csv", CLEAN.replace(",", "~"))
    assert rows(prepare(source, tmp_path / "p", delimiter="~")) == ROWS
    with pytest.raises(InputError, match="overwrite"):
        prepare(source, source)


def test_format_1_always_loads():
    ratings = read_ratings(FORMAT_1)
    assert rows(ratings) == [("ann", 20, 4.5), ("007", 10, -1), ("ann", 10, 0)]
    assert ratings.times.tolist() == [30, 10, 20]
    assert ratings.table.grouped("item").columns.tolist() == [0, 1, 1]
    assert ratings.table.fingerprint() == Table.fingerprint(ratings.table)


def test_format_2_always_loads():
    ratings = read_ratings(FORMAT_1.with_name("format-2.ratings"))
    assert rows(ratings) == [("ann", 20, 4.5), ("007", 10, -1), ("ann", 10, 0)]
    assert (ratings.times.tolist(), ratings.weights.tolist()) == ([30, 30, 20], [2, 0.5, 1])
    assert rows(ratings.split_by_time(0.3)[1]) == [("ann", 20, 4.5)]  # by a quarter of a second
    assert ratings.table.grouped("item").weights.tolist() == [0.5, 1, 2]
    assert ratings.table.fingerprint() == Table.fingerprint(ratings.table)


def test_format_3_always_loads():
    ratings = read_ratings(FORMAT_1.with_name("format-3.ratings"))
    assert rows(ratings) == [("007", 10, 1), ("ann", 10, 4), ("ann", 20, 5)]
    log = [("ann", 20, 2, 30), ("007", 10, 1, 10), ("ann", 10, 4, 20), ("ann", 20, 3, 30)]
    assert events(ratings) == log and ratings.table.sums_events
    train, test = ratings.split_last()  # by a quarter of a second
    assert (rows(test), rows(train)[-1]) == ([("ann", 20, 2)], ("ann", 20, 3))
    offsets, read = ratings.table.by_user(events=True)
    assert (offsets.tolist(), read()["values"].tolist()) == ([0, 1, 4], [1, 2, 4, 3])


@pytest.mark.parametrize(("version", "times"), [(1, [10, 30, 20]), (2, [30, 30, 20])])
def test_older_formats_give_their_times_by_user(version, times):
    ratings = read_ratings(FORMAT_1.with_name(f"format-{version}.ratings"))
    offsets, read = ratings.table.by_user(events=True)
    assert (offsets.tolist(), read()["times"].tolist()) == ([0, 1, 3], times)


def overwrite(path, how):
    """In place, as `cp` and a shell's `>` do."""
    content = bytearray(path.read_bytes())
    content[PreparedRatings(path).table.file.places["by_user.values"]["offset"]] ^= 1
    changed = {"emptied": b"", "cut": content[:100], "other": FORMAT_1.read_bytes(), "bit": content}
    path.write_bytes(changed[how])
    os.utime(path, (1, 1))  # a clock may be too coarse to tell two quick writes apart


@pytest.mark.parametrize("how", ["emptied", "cut", "other", "bit"])
def test_an_overwritten_file_raises_and_spares_what_was_read(tmp_path, how):
    ratings = prepare(SOURCES["synthetic"], tmp_path / "p")
    (offsets, read), expected = ratings.table.by_user(), SOURCES["synthetic"].table.grouped("user")
    columns, uses = read(), [read, lambda: ratings.values, lambda: ratings.table.grouped("user")]
    for use in uses:
        use()
    overwrite(tmp_path / "p", how)
    for use in uses:
        with pytest.raises(StoredFileError, match="again"):
            use()
    assert offsets.tolist() == expected.offsets.tolist()
    assert columns["values"].tolist() == expected.values.tolist()


def test_a_history_is_checked_even_if_the_time_of_change_is_the_same(tmp_path):
    prepare(SOURCES["synthetic"], tmp_path / "p")
    os.utime(tmp_path / "p", (1, 1))
    _, read = read_ratings(tmp_path / "p").table.by_user()
    overwrite(tmp_path / "p", "bit")
    with pytest.raises(StoredFileError, match="checksum"):
        read()


@pytest.mark.parametrize("how", ["deleted", "replaced", "touched"])
def test_a_history_outlives_the_name_of_its_file(tmp_path, how):
    gc.collect()
    open_files = len(os.listdir("/dev/fd"))
    _, read = prepare(SOURCES["synthetic"], path := tmp_path / "p").table.by_user()
    {
        "deleted": path.unlink,
        "replaced": lambda: prepare(SOURCES["text ids"], path),
        "touched": lambda: os.utime(path, (1, 1)),
    }[how]()
    expected = SOURCES["synthetic"].table.grouped("user").columns
    assert read()["item_rows"].tolist() == expected.tolist()
    del read
    assert len(os.listdir("/dev/fd")) == open_files


def test_the_columns_of_a_file_cannot_be_assigned():
    with pytest.raises(AttributeError, match="before `prepare`"):
        read_ratings(FORMAT_1).values = torch.ones(3)


def test_any_cut_or_changed_byte_is_refused(tmp_path):
    whole = FORMAT_1.read_bytes()
    for position in range(0, len(whole), 3):
        flipped = whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :]
        for content in (flipped, whole[:position]):
            with pytest.raises(StoredFileError if position >= 16 else TorchlsError):
                read_ratings(write(tmp_path / "p", content))


def test_a_newer_format_is_refused(tmp_path):
    content = bytearray(FORMAT_1.read_bytes())
    content[16] = array_file.VERSION + 1
    with pytest.raises(StoredFileError, match="upgrade torchls"):
        read_ratings(write(tmp_path / "p", content))


def test_a_large_file_is_checked_as_it_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(array_file, "_PAGE", 64)
    place = prepare(SOURCES["synthetic"], tmp_path / "p").table.file.places["by_item.columns"]
    content = bytearray((tmp_path / "p").read_bytes())
    content[place["offset"] + 600] ^= 1
    opened = read_ratings(write(tmp_path / "p", content))
    assert len(opened.table.grouped("user").values) == 300
    for use in (
        lambda: opened.table.grouped("item"),
        lambda: opened.table.read_rows("item", 0, 200),
    ):
        with pytest.raises(StoredFileError, match="altered"):
            use()


def test_a_file_replaced_while_open_is_not_mixed_with_the_old(tmp_path):
    old = prepare(SOURCES["synthetic"], tmp_path / "p")
    prepare(SOURCES["text ids"], tmp_path / "p")
    with pytest.raises(StoredFileError, match="replaced"):
        old.table.grouped("user")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    prepare(SOURCES["text ids"], tmp_path / "p")
    monkeypatch.setattr(Table, "grouped", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        prepare(SOURCES["synthetic"], tmp_path / "p")
    assert len(read_ratings(tmp_path / "p")) == 3 and len(list(tmp_path.iterdir())) == 1
