import runpy
import sys

import pytest

import torchls
from tests.conftest import ROOT
from torchls.data import prepare, synthetic_ratings


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--sparse",
        "--optimizer Adam --learning-rate 0.02",
        "--optimizer SparseAdam --sparse --learning-rate 0.02",
        "--optimizer SGD --sparse --learning-rate 12 --epochs 30",
        "--from-als --learning-rate 0.01 --epochs 1",
    ],
)
def test_the_script_comes_near_als(options, tmp_path, monkeypatch):
    ratings = prepare(synthetic_ratings(200, 60, 8000, rank=3, noise=0.4), tmp_path / "ratings")
    arguments = [
        tmp_path / "ratings",
        "--out",
        tmp_path / "model",
        "--rank",
        8,
        "--batch-size",
        512,
    ]
    monkeypatch.setattr(sys, "argv", ["train_own_loop.py", *map(str, arguments), *options.split()])
    runpy.run_path(str(ROOT / "scripts" / "train_own_loop.py"), run_name="__main__")
    train, test = ratings.split(0.1)
    best = torchls.ALS(rank=8).fit(train).evaluate(test)["rmse"]
    assert torchls.load(tmp_path / "model").evaluate(test)["rmse"] < 1.04 * best
