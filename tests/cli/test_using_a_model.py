import csv
import io
from pathlib import Path

import pytest

from tests.completion.untrained import triples
from torchls import ALS, Ratings, load, read_ratings


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_evaluate(torchls, model):
    expected = model.evaluate(read_ratings("test.csv"), k=3, threshold=4)
    command = "evaluate model test.csv -k 3 --threshold 4"
    assert torchls(f"{command} --json").json() == pytest.approx(expected)
    assert f"{expected['ndcg']:.4f}" in torchls(command).out


def test_evaluate_warns_when_no_id_matches(torchls, model):
    assert "every test rating" in torchls("evaluate model test.csv --user 1 --item 0").err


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


def test_recommend_lists_all_users_by_default(torchls, model, monkeypatch):
    monkeypatch.setattr("torchls.cli._recommend._PLACES_AT_A_TIME", 8)
    top = model.recommend(model.user_ids, k=2)
    expected = [
        (user, position, item)
        for user, items in zip(model.user_ids, top.items, strict=True)
        for position, item in enumerate(items, 1)
    ]
    rows = table(torchls("recommend model -k 2").out)
    assert [(row["user"], int(row["position"]), int(row["item"])) for row in rows] == expected


def test_recommend_with_filters_titles_and_an_unknown_user(torchls, model):
    Path("titles.csv").write_text('movieId,title\n100,"Heat, The"\n101,Up\n')
    Path("users.txt").write_text("nobody\n\n")
    filters = "--allowed 100,101,102 --excluded 101 --include-seen"
    outcome = torchls(
        f"recommend model --json u1 --users-file users.txt {filters} --titles titles.csv"
    )
    assert [entry["user"] for entry in outcome.json()] == ["u1", "nobody"]
    for entry in outcome.json():
        assert dict(zip(entry["items"], entry["titles"], strict=True)) == {
            100: "Heat, The",
            102: "",
        }
    assert "first 'nobody'" in outcome.err


@pytest.mark.parametrize(
    ("raw", "cell"),
    [
        *[(raw, f"'{raw}") for raw in ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\tx"]],
        *[(raw, raw) for raw in ["-5", "007", "a=b", 'a,"b"']],
    ],
)
def test_ids_stay_text_in_a_spreadsheet(torchls, raw, cell):
    ALS(rank=1).fit(Ratings([raw, "other"], ["other", raw], [1, 2])).save("model")
    rows = table(torchls("recommend model").out)
    assert {(row["user"], row["item"]) for row in rows} == {(cell, cell), ("other", "other")}
    assert raw in [entry["user"] for entry in torchls("recommend model --json").json()]


def test_inspect_shows_how_a_file_was_read(torchls):
    Path("odd.csv").write_text("Rating;ISBN;User-ID\n4,5;007;1\n;008;1\n2;009;2\n")
    facts = torchls("inspect odd.csv --json").json()
    assert facts["columns"] == {"user": "User-ID", "item": "ISBN", "value": "Rating"}
    assert (facts["ratings"], facts["empty"], facts["low"], facts["high"]) == (2, 1, 2, 4.5)
    assert facts["first_rows"][0] == {"user": 1, "item": "007", "value": 4.5}
    out = torchls("inspect odd.csv").out
    assert "';'" in out
    assert "007" in out
