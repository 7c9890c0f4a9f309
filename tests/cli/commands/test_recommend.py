from pathlib import Path

import pytest

from tests.cli.conftest import table
from torchls import ALS, Ratings


def test_recommend_lists_all_users_by_default(torchls, model, monkeypatch):
    monkeypatch.setattr("torchls.cli._commands.recommend._PLACES_AT_A_TIME", 8)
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
