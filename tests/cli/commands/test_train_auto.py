import dataclasses
from pathlib import Path

import pytest
import torch

from torchls import ALS, ImplicitALS, ItemKNN, load, read_ratings
from torchls.completion.auto.scope import EFFORTS
from torchls.completion.settings import as_flags


@pytest.fixture
def clicks(monkeypatch):
    monkeypatch.setitem(EFFORTS, "normal", EFFORTS["normal"]._replace(splits=1))  # for speed
    lines = Path("all.csv").read_text().split()
    Path("clicks.csv").write_text("\n".join(line.rpartition(",")[0] for line in lines))
    return read_ratings("clicks.csv")


def lists(model):
    return model.recommend(model.user_ids, k=3).items


def test_clicks_need_no_flag_and_the_printed_flags_train_the_saved_model(torchls, clicks):
    status, out, err = torchls("train clicks.csv --out model --device cpu")
    assert (status, err) == (0, "")
    for phrase in ["Goal: ranking", "popularity", "catalogue coverage", "on all 400 ratings"]:
        assert phrase in out
    saved = load("model")
    assert f"Chose {saved.recipe!r}" in out
    assert lists(saved) == lists(dataclasses.replace(saved.recipe, device="cpu").fit(clicks))
    flags = out.partition("As flags: ")[2].splitlines()[0]
    assert torchls(f"train clicks.csv {flags} --holdout 0 --out again --device cpu").status == 0
    assert lists(load("again")) == lists(saved)


def test_auto_can_be_told_not_to_refit(torchls, clicks):
    result = torchls("train clicks.csv --effort quick --no-refit --out model --json").json()
    assert (result["method"], result["goal"], result["refitted"]) == ("auto", "ranking", False)
    assert result["recipe"] == repr(load("model").recipe)
    assert {"coverage", "popularity_ndcg"} < set(result["test"])


def test_clicks_with_a_rank_are_factorized_at_that_rank(torchls, clicks):
    result = torchls("train clicks.csv --rank 3 --json").json()
    assert (result["method"], result["rank"]) == ("implicit", 3)


@pytest.mark.parametrize(
    ("flags", "trainer"),
    [
        ("--alpha 8", ImplicitALS(alpha=8)),
        ("--neighbors 2 --rank 3", ImplicitALS(neighbors=2, rank=3)),
        ("--links 5", ItemKNN(k=5)),
    ],
)
def test_a_setting_for_clicks_picks_its_method(torchls, clicks, flags, trainer):
    assert torchls(f"train clicks.csv {flags} --holdout 0 --out model").status == 0
    assert lists(load("model")) == lists(trainer.fit(clicks))
    refused = torchls(f"train all.csv {flags}")  # stars are taken for clicks only on request
    assert refused.status == 2 and "method als has no setting" in refused.err


def test_an_order_can_be_kept_on_one_side(torchls):
    lines = [f"{n // 10},{n % 13},{1_700_000_000 + n // 5}" for n in range(200)]
    Path("orders.csv").write_text("\n".join(["user,item,time", *lines]))
    command = "train orders.csv --method itemknn --split last --json"
    cut, whole = torchls(command), torchls(f"{command} --keep-ties")
    assert "--keep-ties" in cut.err and cut.json()["test"]["count"] == 20
    assert whole.err == "" and whole.json()["test"]["count"] == 100


@pytest.mark.parametrize("flags", ["--epochs 4", "--epochs 40 --patience 2"])
def test_a_refit_is_measured_before_and_saved_after(torchls, flags):
    command = f"train all.csv --rank 3 --reg 0.1 {flags} --device cpu --out model --json"
    plain, refitted = torchls(command).json(), torchls(f"{command} --refit").json()
    assert refitted["test"] == plain["test"]
    best = min(plain["history"], key=lambda epoch: epoch.get("valid_rmse", -epoch["epoch"]))
    expected = ALS(rank=3, reg=0.1, epochs=best["epoch"], device="cpu").fit(read_ratings("all.csv"))
    torch.testing.assert_close(load("model").state_dict(), expected.state_dict())


def test_counts_that_are_trained_as_ratings_get_a_hint(torchls):
    Path("plays.csv").write_text(Path("all.csv").read_text().replace("rating", "plays"))
    assert "--method auto" in torchls("train plays.csv --rank 2").err
    assert torchls("train plays.csv --rank 2 --method als").err == ""


def test_every_kind_of_setting_can_be_spelled_as_flags(torchls):
    trainer = ALS(reg=(1.0, 2.5), biases=False, dtype=torch.float64, seed=2)
    assert torchls(f"train all.csv {as_flags(trainer)} --holdout 0 --out model").status == 0
    expected = trainer.fit(read_ratings("all.csv")).cpu()
    torch.testing.assert_close(load("model").state_dict(), expected.state_dict())
