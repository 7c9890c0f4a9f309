import pytest

from torchls import ALS, ItemKNN, backtest, read_ratings
from torchls.cli._training.trainers import METHODS


def test_tune_cross_validates_each_pair_of_rank_and_penalty(torchls):
    result = torchls("tune all.csv --ranks 1,3 --regs 0.01,10 --folds 2 --epochs 3 --json").json()
    assert [(r["rank"], r["reg"]) for r in result["results"]] == [
        (1, 0.01),
        (1, 10),
        (3, 0.01),
        (3, 10),
    ]
    best = result["best"]
    trainer = ALS(rank=best["rank"], reg=best["reg"], epochs=3)
    folds = read_ratings("all.csv").folds(2)
    errors = [trainer.fit(train).evaluate(test)["rmse"] for train, test in folds]
    assert best["rmse"] == pytest.approx(sum(errors) / 2)
    assert best["rmse"] == min(r["rmse"] for r in result["results"])


@pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])
def test_the_flags_that_tune_prints_can_be_trained_with(torchls, method):
    small = "" if method in ("itemknn", "ease", "popular") else "--rank 2 --epochs 3"
    out = torchls(f"tune all.csv --method {method} --folds 2 {small}").out
    flags = out.splitlines()[-1].removeprefix("Best: ")
    assert torchls(f"train all.csv {flags} --json").json()["method"] == method


def test_lists_from_a_log_with_times_are_tuned_on_its_last_windows(torchls, log):
    command = "tune log.csv --method itemknn --links 5 --folds 2 --json"
    result, windows = torchls(command).json(), backtest(ItemKNN(k=5), log, 2)
    assert result["split"] == "time"
    assert result["best"]["ndcg"] == pytest.approx(sum(each["ndcg"] for each in windows) / 2)
    assert torchls(f"{command} --split random").json()["split"] == "random"
