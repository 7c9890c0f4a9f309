import dataclasses
import tomllib
from pathlib import Path

import pytest
import torch

import torchls as library
from tests.cli.conftest import SMALL
from tests.completion.untrained import triples
from tests.conftest import ROOT
from torchls import ALS, load, read_ratings
from torchls.cli._training.trainers import METHODS, SETTINGS


def test_every_trainer_setting_has_its_flag():
    trainers = [getattr(library, name) for name in METHODS.values()]
    fields = {field.name for trainer in trainers for field in dataclasses.fields(trainer)}
    assert {option.name for option in SETTINGS} == fields - {"k"} | {"links"}


def test_with_no_file_it_trains_on_synthetic_ratings_and_says_so(torchls):
    status, out, err = torchls(f"train {SMALL} --out model")
    assert (status, err) == (0, "")
    for phrase in ["synthetic ratings: 900", "RMSE", "Recommendations for", "810 of the 900"]:
        assert phrase in out
    assert load("model").num_users == 60


def test_it_fits_what_the_library_fits(torchls):
    flags = "--rank 3 --epochs 4 --reg 1,2 --no-biases --solver cg --dtype float64 --seed 5"
    result = torchls(f"train train.csv --test test.csv {flags} -k 5 --out model --json").json()
    settings = {"reg": (1, 2), "biases": False, "solver": "cg", "dtype": torch.float64, "seed": 5}
    expected = ALS(rank=3, epochs=4, **settings).fit(read_ratings("train.csv"))
    torch.testing.assert_close(load("model").state_dict(), expected.cpu().state_dict())
    assert result["test"] == pytest.approx(expected.evaluate(read_ratings("test.csv"), k=5))
    first = result["recommendations"][0]
    assert first["items"] == expected.recommend(first["user"], k=5).items[0]


@pytest.mark.parametrize("config", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_every_config_runs(torchls, config):
    Path("config.toml").write_bytes(config.read_bytes())
    settings = tomllib.loads(config.read_text())
    rank = "" if config.stem in ("auto", "itemknn", "ease", "popular") else "--rank 4"
    result = torchls(f"train --config config.toml {SMALL} {rank} --json").json()
    assert result["method"] == settings.get("method", "als")
    assert len(result["recommendations"][0]["items"]) > 0


def test_flags_win_over_the_config(torchls):
    lines = ["rank = 3", "epochs = 2", "biases = false", "reg = [1, 2]", "synthetic-users = 9"]
    Path("config.toml").write_text("\n".join([*lines, "holdout = 0.5", "out = 'model'"]))
    result = torchls("train --config config.toml --rank 5 train.csv --test test.csv --json").json()
    assert (result["rank"], len(result["history"]), result["trained_on"]) == (5, 2, 350)
    assert load("model").user_biases is None


@pytest.mark.parametrize(
    ("flags", "trained_on", "tested_on"),
    [
        ("", 360, 40),
        ("--holdout 0", 400, None),
        ("--holdout 0.25 --valid-fraction 0.2", 240, 100),
        ("--patience 2", 324, 40),
        ("--test probe.txt", 398, 2),
    ],
)
def test_what_is_held_out(torchls, flags, trained_on, tested_on):
    text = Path("all.csv").read_text().replace("\nu", "\n")
    Path("all.csv").write_text(text)
    pairs = [line.split(",")[:2] for line in text.splitlines()[1:3]]
    Path("probe.txt").write_text("".join(f"{item}:\n{user}\n" for user, item in pairs))
    result = torchls(f"train all.csv --rank 2 {flags} --json").json()
    assert result["trained_on"] == trained_on
    assert (result["test"] and result["test"]["count"]) == tested_on


@pytest.mark.parametrize(("split", "unknown"), [("time", 3), ("last", 0)])
def test_splits_by_time(torchls, split, unknown):
    rows = [f"{time // 3},{time % 4},{time % 5},{time}" for time in range(30)]
    Path("timed.csv").write_text("\n".join(["user,item,rating,timestamp", *rows]))
    result = torchls(f"train timed.csv --rank 2 --split {split} --json").json()
    assert result["test"]["unknown"] == unknown


def test_held_out_items_can_be_hits_but_are_not_recommended_afterwards(torchls):
    result = torchls("train all.csv --patience 2 -k 40 --out model --json").json()
    assert result["test"]["recall"] > 0.9
    model = load("model")
    listed = dict(zip(model.user_ids, model.recommend(model.user_ids, k=40).items, strict=True))
    rated = [(user, item) for user, item, _ in triples(read_ratings("all.csv"))]
    for user, items in listed.items():
        assert set(items) == set(model.item_ids) - {item for u, item in rated if u == user}


def test_a_single_rating_is_not_split(torchls):
    Path("one.csv").write_text("user,item,rating\n1,2,3\n")
    status, out, _ = torchls("train one.csv --out model")
    assert status == 0
    assert "no unseen item is left" in out


def test_clicks_are_tested_on_clicks(torchls):
    for file in map(Path, ["train.csv", "test.csv"]):
        file.write_text("\n".join(line.rpartition(",")[0] for line in file.read_text().split()))
    result = torchls("train train.csv --test test.csv --method implicit --rank 2 --json").json()
    assert result["trained_on"] == 350
    assert 0 < result["test"]["ndcg"] < 1


def test_a_prepared_file_is_split_only_on_request(torchls):
    assert torchls("prepare all.csv --out prepared --json").json()["ratings"] == 400
    assert torchls("train prepared --memory-budget 1KB --json").json()["trained_on"] == 400
    assert torchls("train prepared --holdout 0.1 --json").json()["trained_on"] == 360


def test_early_stopping_and_the_plot(torchls):
    flags = "--epochs 50 --reg 0.01 --patience 2 --plot curves.svg"
    history = torchls(f"train train.csv --valid test.csv {flags} --json").json()["history"]
    assert len(history) < 50
    assert "valid" in Path("curves.svg").read_text()


def test_a_checkpoint_resumes(torchls):
    first = torchls("train all.csv --epochs 2 --checkpoint state --json").json()
    resumed = torchls("train all.csv --epochs 4 --checkpoint state --json").json()
    assert resumed["history"][:2] == first["history"]
    assert resumed["test"] == torchls("train all.csv --epochs 4 --json").json()["test"]


def test_only_the_first_process_prints_and_writes(torchls, monkeypatch):
    monkeypatch.setattr("torch.distributed.is_available", lambda: False)
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "1")
    assert torchls("train all.csv --out model") == (0, "", "")
    assert not Path("model").exists()
    assert "Saved model" in torchls("train all.csv --out model --no-distributed").out
