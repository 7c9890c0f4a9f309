"""The native scanner agrees with Python on what it converts, and hands back everything else."""

import random
import re
from datetime import date

import numpy as np
import pyarrow as pa
import pytest

from tests.data.files import ROWS, read, rows
from tests.data.reading.test_delimited import SAME_AS_CLEAN
from torchls.data._reading.text import scanning

native = pytest.mark.skipif(not scanning.AVAILABLE, reason="the scanner was not built")


def scanned(cells, role):
    text = "".join(f"{cell}::x\n\n" for cell in cells).encode()
    columns, lines = scanning.scan_columns(text, 2 * len(cells), "::", 2, {role: 0}, typed=True)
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
    for offsets, message in {(0, 3): "too small", (1, 0): "order", (-1, 0): "order"}.items():
        with pytest.raises(ValueError, match=message):
            scanning.number(
                scanning.new_numbering(0), b"ab", 1, np.int32(offsets), *np.empty((2, 1))
            )
    with pytest.raises(ValueError, match="whole lines"):
        scanning.scan(b"1", b",", b"i", 1, [np.empty(2), np.empty(2)])


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_files_read_the_same_without_the_scanner(tmp_path, monkeypatch, name):
    monkeypatch.setattr(scanning, "AVAILABLE", False)
    assert rows(read(tmp_path, SAME_AS_CLEAN[name])) == ROWS


@native
@pytest.mark.parametrize("delimiter", [",", "::"])
def test_any_text_is_split_and_converted_as_python_would(delimiter):
    random = np.random.default_rng(0)
    plain = {"user": r"0|[1-9]\d{0,17}", "value": r"-?\d+\.?\d*", "time": r"\d{1,18}"}
    for _ in range(1000):
        cell = "".join(random.choice(list("0123456789" * 3 + "..-:/ é"), random.integers(0, 21)))
        text = f"7{delimiter}a\n\n{cell}{delimiter}x\n"
        fields = text.split("\n")[2].split(delimiter)
        for role, pattern in plain.items():
            found = scanning.scan_columns(text.encode(), 3, delimiter, 2, {role: 0}, typed=True)
            if len(fields) != 2:
                assert found is None
                continue
            expected = fields[0]
            short = role != "value" or len(re.findall(r"\d", expected)) <= 15
            if re.fullmatch(pattern, expected) and short:
                expected = float(np.float32(float(expected))) if role == "value" else int(expected)
            assert (found[0][role][1].as_py(), found[1].tolist()) == (expected, [0, 2])


@pytest.mark.parametrize("available", {False, scanning.AVAILABLE})
def test_texts_are_numbered_as_a_dict_would(monkeypatch, available):
    monkeypatch.setattr(scanning, "AVAILABLE", available)
    chance, interner, code_of = random.Random(0), scanning.Interner(), {}
    for count in (0, 1, 5000, 33, 5000):
        sizes = [chance.randrange(30) for _ in range(count)]
        texts = ["x" * size + "".join(chance.choices("ab\0é", k=size % 6)) for size in sizes]
        expected = [code_of.setdefault(text, len(code_of)) for text in texts]
        assert interner.codes(pa.array(["cut off", *texts])[1:]).tolist() == expected
    assert interner.texts().to_pylist() == list(code_of)


@pytest.mark.parametrize(
    "text", [b"", b"\n" * 1000, b"a\n" * 500 + b"\x80", b"\xff\n" + b"b" * 300]
)
def test_a_survey_agrees_with_python(text):
    assert scanning.survey_text(text) == (text.count(b"\n"), text.isascii())
