from pathlib import Path

import pytest

from torchls import read_ratings


def test_evaluate(torchls, model):
    expected = model.evaluate(read_ratings("test.csv"), k=3, threshold=4)
    command = "evaluate model test.csv -k 3 --threshold 4"
    assert torchls(f"{command} --json").json() == pytest.approx(expected)
    assert f"{expected['ndcg']:.4f}" in torchls(command).out


def test_evaluate_warns_when_no_id_matches(torchls, model):
    assert "every test rating" in torchls("evaluate model test.csv --user 1 --item 0").err


def test_visitors_and_repeats(torchls, model):
    test, given = read_ratings("test.csv"), read_ratings("all.csv")
    expected = model.evaluate(test, 3, given=given, include_seen=True)
    assert (
        torchls("evaluate model test.csv -k 3 --given all.csv --include-seen --json").json()
        == expected
    )
    assert "--include-seen" in torchls("evaluate model test.csv -k 3 --given all.csv").err


def test_filters(torchls, model):
    Path("hidden.csv").write_text("\n".join(Path("test.csv").read_text().split()[:30]))
    test, items = read_ratings("test.csv"), model.item_ids[:15]
    expected = model.evaluate(test, 3, allowed=items, excluded=read_ratings("hidden.csv"))
    flags = f"--allowed {','.join(map(str, items))} --excluded-pairs hidden.csv"
    assert torchls(f"evaluate model test.csv -k 3 {flags} --json").json() == expected
    assert expected != model.evaluate(test, 3, allowed=items)
