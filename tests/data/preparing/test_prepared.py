import pickle
from pathlib import Path

import pytest
import torch

from tests.data.files import CLEAN, ROWS, rows, write
from torchls.data import Ratings, prepare, read_ratings, synthetic_ratings
from torchls.data._preparing import array_file
from torchls.data.internal import Table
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
