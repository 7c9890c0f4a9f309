"""The native scanner agrees with Python on what it converts, and hands back everything else."""

import random
from datetime import date

import numpy as np
import pytest

from tests.data.files import ROWS, read, rows
from tests.data.test_delimited import SAME_AS_CLEAN
from torchls.data._reading import scanning
from torchls.data._reading.text import Block

native = pytest.mark.skipif(not scanning.AVAILABLE, reason="the scanner was not built")


def scanned(cells, role):
    text = "".join(f"{cell}::x\n\n" for cell in cells).encode()
    columns, lines = scanning.scan_columns(Block("", 1, text), "::", 2, {role: 0}, typed=True)
    assert lines.tolist() == list(range(0, 2 * len(cells), 2))
    return columns[role].to_pylist()


@native
def test_numbers_and_dates():
    chance = random.Random(0)
    ids = [chance.randrange(10**digits) for digits in range(19) for _ in range(20)]
    assert scanned(ids, "user") == scanned(ids, "time") == ids
    values = [f"{chance.uniform(-999, 999):.{decimals}f}" for decimals in list(range(12)) * 20]
    assert scanned(values, "value") == np.float32(values).tolist()
    days = [date.fromordinal(day) for day in [*range(1, 3_000_000, 997), *range(730_000, 731_600)]]
    assert scanned(days, "time") == [(day - date(1970, 1, 1)).days * 86400 for day in days]


@native
@pytest.mark.parametrize(
    ("role", "cells"),
    [
        ("user", ["", "07", "-1", "1:2", "1/", "1é", "9" * 19, "7 "]),
        ("value", ["", "-", ".5", "1e3", "1,5", "1" * 16]),
        ("time", ["", "1900-02-29", "2021-13-01", "2021-04-31", "2021-1-01", "2021-01-01 10:00"]),
    ],
)
def test_other_cells_come_back_as_text(role, cells):
    for cell in cells:
        assert scanned(["1", cell, "2"], role) == ["1", cell, "2"]


@native
def test_buffers_are_checked():
    with pytest.raises(ValueError, match="too small"):
        scanning.scan(b"1\n2\n", b",", b"i", 2, [np.empty(2), np.empty(1)])
    with pytest.raises(ValueError, match="whole lines"):
        scanning.scan(b"1", b",", b"i", 1, [np.empty(2), np.empty(2)])


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_files_read_the_same_without_the_scanner(tmp_path, monkeypatch, name):
    monkeypatch.setattr(scanning, "AVAILABLE", False)
    assert rows(read(tmp_path, SAME_AS_CLEAN[name])) == ROWS
