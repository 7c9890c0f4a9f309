"""Which split `train` chooses, and that it reports on the lists that it saves."""

from argparse import Namespace
from pathlib import Path

import pytest

from torchls import Auto, ItemKNN, evaluate_lists, load, read_ratings
from torchls.cli._training.held_out import default_split

TRAIN = "train log.csv --repeats sum"


def test_lists_are_tested_on_the_future_beside_the_baselines(torchls, log):
    past, future = log.split_by_time(0.1, keep_ties=True)
    model, options = ItemKNN().fit(past), {"coverage": True, "baseline": True}
    found, again = (model.evaluate(future, include_seen=each, **options) for each in (False, True))
    result = torchls(f"{TRAIN} --method itemknn --json").json()
    assert (result["split"], result["test"], result["test_with_repeats"]) == ("time", found, again)
    assert found["unknown_users"] and found["unknown_items"] and found["seen"]
    shares = {
        "unknown_users": found["unknown_users"] / len(future),
        "unknown_items": found["unknown_items"] / len(future),
        "repeats": found["seen"] / len(future),
    }
    assert result["test_shares"] == shares
    _, out, err = torchls(f"{TRAIN} --method itemknn")
    assert "--keep-ties" not in err
    metrics = found["ndcg_low"], found["recent_popularity_ndcg"], again["most_bought_ndcg"]
    phrases = [*map("{:.1%}".format, shares.values()), *map("{:.4f}".format, metrics)]
    for phrase in ["split by time", "your own most bought", *phrases]:
        assert phrase in out


@pytest.mark.parametrize(
    ("arguments", "split"),
    [
        ("log.csv --method ease", "time"),
        ("log.csv --method ease --split random", "random"),
        ("log.csv --method ease --time none --value none", "random"),
        ("stars.csv --rank 2", "random"),
        ("stars.csv --method ease", "time"),
        ("one_time.csv --method ease", "random"),
    ],
)
def test_the_default_split(torchls, log, stars, arguments, split):
    rows = [f"{n % 7},{n % 11},1700000000" for n in range(70)]
    Path("one_time.csv").write_text("\n".join(["user,item,time", *rows]))
    result = torchls(f"train {arguments} --valid-fraction 0.1 --json").json()
    assert (result["split"], result["valid_split"]) == (split, split)


def test_the_next_item_is_tested_on_each_users_last(log):
    assert default_split(Namespace(goal="next"), log) == "last"


@pytest.mark.parametrize(
    ("arguments", "split", "future"),
    [
        ("log.csv", "time", Auto().future),
        ("log.csv --split random", "random", False),
        ("log.csv --split time", "time", True),
        ("log.csv --no-future", "random", False),
        ("log.csv --split random --future", "random", True),
        ("log.csv --split time --no-future", "time", False),
        ("stars.csv", "random", Auto().future),
        ("stars.csv --goal ranking", "time", Auto().future),
    ],
)
def test_auto_validates_as_the_split_says(
    torchls, log, stars, monkeypatch, arguments, split, future
):
    asked = []
    monkeypatch.setattr(
        Auto, "fit", lambda self, train, *_: asked.append(self) or ItemKNN().fit(train)
    )
    assert torchls(f"train {arguments} --method auto --json").json()["split"] == split
    assert asked[0].future is future


@pytest.mark.parametrize(("began", "split"), [("--split random", "random"), ("", "time")])
def test_a_checkpoint_keeps_the_split_that_it_began_with(torchls, log, began, split):
    command = f"{TRAIN} --rank 2 --valid-fraction 0.1"
    first = torchls(f"{command} {began} --epochs 2 --checkpoint state --json").json()
    resumed = torchls(f"{command} --epochs 3 --checkpoint state --json").json()
    assert (resumed["split"], resumed["history"][:2]) == (split, first["history"])
    out = torchls(f"{command} --epochs 3 --checkpoint state").out
    assert ("since state began with that split" in out) == (split == "random")


@pytest.mark.parametrize("flags", ["--no-refit", "--refit"])
def test_the_metrics_on_a_test_file_are_those_of_the_saved_model(torchls, flags):
    command = f"train train.csv --test test.csv --method itemknn --valid-fraction 0.25 {flags}"
    reported = torchls(f"{command} --out model --json").json()["test"]
    test = read_ratings("test.csv")
    served = evaluate_lists(load("model").recommend(test.user_ids), test)
    assert (reported["recall"], reported["ndcg"]) == (served["recall"], served["ndcg"])
    assert reported == torchls("evaluate model test.csv --json").json()


def test_the_tested_lists_hide_the_validation_pairs_but_not_the_tests(torchls):
    rest, test = read_ratings("all.csv").split(0.1)
    train, valid = rest.split(0.25)
    expected = ItemKNN().fit(train).evaluate(test, excluded=valid, coverage=True, baseline=True)
    result = torchls("train all.csv --method itemknn --valid-fraction 0.25 --json").json()
    assert result["test"] == expected


def test_a_test_of_repeats_alone_still_counts_as_held_out(torchls):
    rows = [f"{n % 5},{n % 7},{1_700_000_000 + n}" for n in range(100)]
    Path("again.csv").write_text("\n".join(["user,item,time", *rows]))
    command = "train again.csv --method itemknn --out model"
    _, out, err = torchls(command)
    assert "--include-seen" in err and "--refit trains on all" in out
    assert torchls(f"{command} --refit --json").json()["refitted"]
    assert torchls(f"{command} --include-seen --json").json()["test"]["recall"] == 1
