from pathlib import Path

import pytest

from tests.completion.untrained import triples
from torchls import Ratings, read_ratings


def test_a_holdout_within_a_budget_can_be_trained_and_tested_on(torchls):
    train, test = read_ratings("train.csv").split(0.2, seed=5)
    result = torchls("prepare train.csv --out p --holdout 0.2 --seed 5 --memory-budget 1MB --json")
    assert result.json()["ratings"] == len(train)
    assert triples(read_ratings(result.json()["holdout"]["prepared"])) == triples(test)
    trained = torchls("train p --test p.test --method als --rank 2 --json").json()
    assert (trained["trained_on"], trained["test"]["count"]) == (len(train), len(test))


@pytest.mark.parametrize("budget", ["", "--memory-budget 1MB"])
@pytest.mark.parametrize("cut", ["--at 2024-06-01", "--split time --holdout 0.25 --keep-ties"])
def test_the_future_can_be_held_out(torchls, cut, budget):
    lines = ["1,7,2024-06-01", "1,8,2024-06-01", "1,7,2024-01-10", "2,8,2024-05-31"]
    Path("log.csv").write_text("\n".join(["user,item,date", *lines]))
    result = torchls(f"prepare log.csv --out p {cut} {budget} --json").json()
    assert triples(read_ratings("p")) == triples(Ratings([1, 2], [7, 8]))
    assert triples(read_ratings(result["holdout"]["prepared"])) == triples(Ratings([1, 1], [7, 8]))


@pytest.mark.parametrize(
    "flags",
    [
        "--holdout-path t",
        "--holdout 0.1 --holdout-path train.csv",
        "--memory-budget lots",
        "--split time",
        "--at soon",
        "--at 2024-06-01 --holdout 0.1",
    ],
)
def test_wrong_flags_write_nothing(torchls, flags):
    assert torchls(f"prepare train.csv --out p {flags}").status == 2
    assert not Path("p").exists()
