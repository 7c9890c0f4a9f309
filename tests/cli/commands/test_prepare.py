from pathlib import Path

import pytest

from tests.completion.untrained import triples
from torchls import read_ratings


def test_a_holdout_within_a_budget_can_be_trained_and_tested_on(torchls):
    train, test = read_ratings("train.csv").split(0.2, seed=5)
    result = torchls("prepare train.csv --out p --holdout 0.2 --seed 5 --memory-budget 1MB --json")
    assert result.json()["ratings"] == len(train)
    assert triples(read_ratings(result.json()["holdout"]["prepared"])) == triples(test)
    trained = torchls("train p --test p.test --method als --rank 2 --json").json()
    assert (trained["trained_on"], trained["test"]["count"]) == (len(train), len(test))


@pytest.mark.parametrize(
    "flags", ["--holdout-path t", "--holdout 0.1 --holdout-path train.csv", "--memory-budget lots"]
)
def test_wrong_flags_write_nothing(torchls, flags):
    assert torchls(f"prepare train.csv --out p {flags}").status == 2
    assert not Path("p").exists()
