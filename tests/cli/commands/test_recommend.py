from pathlib import Path

import pytest

from tests.cli.conftest import table
from torchls import ALS, Blend, Ratings


def test_recommend_lists_all_users_by_default(torchls, model, monkeypatch):
    monkeypatch.setattr("torchls.cli._lists._PLACES_AT_A_TIME", 8)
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


def lists(outcome):
    return [entry["items"] for entry in outcome.json()]


def test_a_basket_or_a_file_of_them(torchls, model):
    outcome = torchls("recommend model --json --basket 100,103,999 --values 5,1,3 --excluded 104")
    assert lists(outcome) == model.recommend_for([{100: 5, 103: 1}], excluded=[104]).items
    assert "1 of the 3 items of the basket are unknown" in outcome.err
    Path("visits.csv").write_text("user,item,rating\nbob,101,4\nann,100,5\nbob,102,2\n")
    outcome = torchls("recommend model --json --baskets-file visits.csv")
    assert [entry["user"] for entry in outcome.json()] == ["ann", "bob"]
    assert lists(outcome) == model.recommend_for([{100: 5}, {101: 4, 102: 2}]).items


@pytest.mark.parametrize(
    ("text", "options", "baskets", "values"),
    [
        (
            "user,item,time\nbob,5,30\nann,9,20.5\nbob,2,20\nann,3,20.25\nbob,5,10\nbob,1,30\n",
            "",
            [[3, 9], [5, 2, 5, 1]],
            None,
        ),
        ("user,item\nbob,5\nann,9\nbob,2\nann,3\nbob,5\n", "", [[9, 3], [5, 2, 5]], None),
        ("user,item,plays,time\na,5,2,3\na,2,1,2\na,5,4,1\n", "", [[5, 2, 5]], [[4, 1, 2]]),
        (
            "user,item,plays,time\na,5,2,3\na,2,1,2\na,5,4,1\n",
            "--repeats latest",
            [[2, 5]],
            [[1, 2]],
        ),
    ],
    ids=["times", "no times", "counts", "another rule"],
)
def test_a_file_gives_a_blend_the_events_in_order(torchls, text, options, baskets, values):
    events = [(user, (user + step) % 12) for user in range(60) for step in range(5)]
    blend = Blend(goal="next", rank=4).fit(Ratings(*zip(*events, strict=True)))
    blend.save("blend")
    Path("visits.csv").write_text(text)
    outcome = torchls(f"recommend blend --json -k 3 --baskets-file visits.csv {options}")
    top = blend.recommend_for(baskets, values, k=3)
    assert lists(outcome) == top.items
    for entry, scores in zip(outcome.json(), top.scores, strict=True):
        assert entry["scores"] == pytest.approx(scores.tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--basket 100", "--values"),
        ("--basket 100,101 --values 5", "one number for each"),
        ("--values 5", "--basket"),
        ("--basket 100 101 --values 5", "only one of them"),
    ],
)
def test_a_wrong_basket_is_refused(torchls, model, options, message):
    outcome = torchls(f"recommend model {options}")
    assert (outcome.status, outcome.out) == (2, "") and message in outcome.err


def test_files_of_pairs_filter_each_user_beside_the_lists_for_all(torchls, model):
    Path("may.csv").write_text("user,item\nu1,100\nu1,101\nu1,102\nu2,103\nu2,101\n")
    Path("not.csv").write_text("u3,100\nu1,101\n")
    filters = "--allowed-pairs may.csv --allowed 100,101,102,104 --excluded-pairs not.csv"
    outcome = torchls(f"recommend model u1 u2 u3 --json --include-seen {filters} --excluded 102")
    assert list(map(sorted, lists(outcome))) == [[100], [101], [101, 104]]
    assert "names none" in torchls("recommend model u9 --excluded-pairs not.csv").err
