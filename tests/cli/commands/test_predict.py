from pathlib import Path

import pytest

from tests.cli.conftest import table
from tests.completion.untrained import triples
from torchls import load, read_ratings


def test_predict_keeps_the_order_of_the_pairs(torchls, model):
    users, items, _ = zip(*triples(read_ratings("test.csv")), strict=True)
    assert torchls("predict model test.csv --out out.csv").out == ""
    for rows in [
        table(Path("out.csv").read_text()),
        torchls("predict model test.csv --json").json(),
    ]:
        assert [(row["user"], int(row["item"])) for row in rows] == [
            *zip(users, items, strict=True)
        ]
        found = [float(row["prediction"]) for row in rows]
        assert found == pytest.approx(model.predict(users, items).tolist(), abs=1e-5)


def test_predict_reads_a_qualifying_file_and_counts_unknown_pairs(torchls, model):
    Path("qualifying.txt").write_text("101:\n7,2005-12-19\n8,2005-11-08\n100:\n7,2005-01-01\n")
    _, out, err = torchls("predict model qualifying.txt")
    assert [row["item"] for row in table(out)] == ["101", "101", "100"]
    assert "3 of the 3 pairs" in err


def test_predict_adds_a_gibbs_models_deviations(torchls):
    torchls("train train.csv --method gibbs --rank 2 --epochs 6 --out model")
    row = torchls("predict model test.csv --std --json").json()[0]
    expected = load("model").predict_std(row["user"], row["item"])
    assert row["std"] == pytest.approx(float(expected), abs=1e-5)
