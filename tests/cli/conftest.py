import csv
import io
import json
import random
from typing import NamedTuple

import pytest
import torch

from tests.completion.untrained import named_ratings, triples
from torchls import ALS, read_ratings
from torchls.cli import main
from torchls.errors import DataWarning

SMALL = "--synthetic-users 60 --synthetic-items 40 --synthetic-ratings 900"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty working folder, but for all.csv and its two parts train.csv and test.csv."""
    monkeypatch.chdir(tmp_path)
    rows = [",".join(map(str, triple)) for triple in triples(named_ratings())]
    parts = {"all": rows, "test": rows[3::8], "train": [r for r in rows if r not in rows[3::8]]}
    for name, lines in parts.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(["user,item,rating", *lines, ""]))
    threads = torch.get_num_threads()
    yield tmp_path
    torch.set_num_threads(threads)


@pytest.fixture
def model():
    """Fitted to train.csv, and saved as `model`."""
    fitted = ALS(rank=3, epochs=3, reg=1, device="cpu").fit(read_ratings("train.csv"))
    fitted.save("model")
    return fitted


@pytest.fixture
def log(folder):
    """Purchases in log.csv: orders of seven lines, with repeats and ever new users and items."""
    draw, rows = random.Random(0).randrange, []
    for order in range(86):
        user, time = draw(5 + order // 2), 1_700_000_000 + 600 * order
        rows += [f"{user},{draw(10 + order)},{time}" for _ in range(7)]
    (folder / "log.csv").write_text("\n".join(["user,item,time", *rows]))
    with pytest.warns(DataWarning, match="repeated"):
        return read_ratings("log.csv")


@pytest.fixture
def stars(folder):
    """all.csv with times, as stars.csv."""
    _, *rows = (folder / "all.csv").read_text().split()
    rows = [f"{row},{1_700_000_000 + number * 7 % 400}" for number, row in enumerate(rows)]
    (folder / "stars.csv").write_text("\n".join(["user,item,rating,time", *rows]))


@pytest.fixture
def torchls(capsys):
    """`torchls("train --rank 2")` runs that command in this process."""

    def run(command):
        status = main(command.split())
        return Outcome(status, *capsys.readouterr())

    return run


def table(text):
    return list(csv.DictReader(io.StringIO(text)))
