"""Seeded properties of the readers, with Python's csv module as the independent writer."""

import csv
import io
import random
import warnings
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.files import CLEAN, read, rows
from tests.data.reading.test_formats import BANNER, MOVIES, WIDE
from torchls.data._reading.text import blocks
from torchls.errors import DataError, DataWarning

seeded = settings(derandomize=True, max_examples=120, deadline=None, database=None)

IDS = st.one_of(
    st.integers(-5, 10**20).map(str),
    st.text("0123aX é€,;|:'\"#\\", min_size=1, max_size=6).map(str.strip).filter(bool),
)


@seeded
@given(
    table=st.dictionaries(st.tuples(IDS, IDS), st.integers(-40, 40), min_size=1, max_size=25),
    order=st.permutations(range(4)),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    note=st.sampled_from(["", "fine", 'a "b"\nc']),
    block_bytes=st.integers(1, 400),
)
def test_what_csv_writes_is_read_back(
    tmp_path_factory, table, order, delimiter, quoting, ending, encoding, note, block_bytes
):
    expected = [(user, item, quarters / 4) for (user, item), quarters in table.items()]
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    for row in [("user", "item", "rating", "note"), *((*row, note) for row in expected)]:
        writer.writerow([row[position] for position in order])
    with mock.patch.object(blocks, "BLOCK_BYTES", block_bytes):
        ratings = read(tmp_path_factory.getbasetemp(), file.getvalue().encode(encoding))
    assert [(str(user), str(item), value) for user, item, value in rows(ratings)] == expected


@pytest.mark.parametrize("threads", [1, 3])
def test_every_line_is_read_or_counted_and_the_first_bad_one_named(tmp_path, monkeypatch, threads):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 600)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    choose = random.Random(0).choices
    forms = ["{},1,2"] * 200 + choose(["{},1,2", "{},1", "{},1,x", "{},1,", ""], k=800)
    content = "\r\n".join(form.format(n) for n, form in enumerate(forms))
    bad = [n for n, form in enumerate(forms) if form in ("{},1", "{},1,x")]
    with pytest.raises(DataError, match=f"line {bad[0] + 1} "):
        read(tmp_path, content)
    with pytest.warns(DataWarning):
        ratings = read(tmp_path, content, bad_lines="skip")
    assert rows(ratings) == [(n, 1, 2) for n, form in enumerate(forms) if form == "{},1,2"]
    assert (ratings.table.report.skipped, ratings.table.report.empty) == (
        len(bad),
        forms.count("{},1,"),
    )


SAMPLES = [
    CLEAN,
    "a b 1 04/13/2021\nb c 2 04/14/2021\n",
    "1::2::3::2021-01-01 10:00\n4::5::1::2021-01-02 11:00\n",
    WIDE.replace("_", ""),
    "".join(MOVIES),
    BANNER.replace("general", "skew-symmetric") + "3 3 2\n2 1 1.5\n3 1 -2\n",
]


@pytest.mark.parametrize("sample", SAMPLES, ids=range(len(SAMPLES)))
def test_a_mangled_file_gives_ratings_or_a_data_error(tmp_path, sample, count=150):
    chance = random.Random(0)
    for _ in range(count):
        content = bytearray(sample.encode())
        for _ in range(chance.randint(1, 5)):
            start = chance.randrange(len(content) + 1)
            noise = chance.choices(b'\n\n\r\0\xff\xc3,,;:|\t "\\#%-.e019', k=chance.randint(0, 3))
            content[start : start + chance.choice([0, 1, 2, 30])] = noise
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            try:
                ratings = read(tmp_path, content, bad_lines=chance.choice(["skip", "error"]))
            except DataError:
                continue
        assert len(rows(ratings)) > 0 and ratings.values.isfinite().all(), content
