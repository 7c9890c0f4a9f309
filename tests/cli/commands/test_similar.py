from pathlib import Path

from tests.cli.conftest import table


def test_similar_items_with_filters_and_titles(torchls, model):
    Path("titles.csv").write_text("movieId,title\n101,Up\n")
    outcome = torchls("similar model 100 999 --allowed 100,101,102 --titles titles.csv")
    rows = table(outcome.out)
    [expected] = model.similar_items(100, allowed=[101, 102]).items
    assert [(row["item"], int(row["similar"])) for row in rows] == [("100", i) for i in expected]
    assert {row["title"] for row in rows} == {"Up", ""}
    assert "first '999'" in outcome.err


def test_all_users_by_the_plain_cosine(torchls, model):
    entries = torchls("similar model --users --plain -k 2 --json").json()
    assert [entry["user"] for entry in entries] == model.user_ids.tolist()
    expected = model.similar_users(model.user_ids, 2, plain=True).items
    assert [entry["similar"] for entry in entries] == expected
