import pytest

from tests.cli.conftest import table
from torchls import Gibbs, load, read_ratings


@pytest.fixture(autouse=True)
def films(folder):
    items = [*read_ratings("all.csv").item_ids, "unrated"]
    rows = [f"{item},Film {n},{'War|Drama' if n % 2 else 'Comedy'}" for n, item in enumerate(items)]
    (folder / "films.csv").write_text("\n".join(["item,title,genres", *rows]))


def test_train_says_how_the_features_were_read_and_keeps_them_in_a_refit(torchls):
    flags = "--method gibbs --rank 2 --epochs 2 --histories --row-noise --refit --out model"
    outcome = torchls(f"train all.csv --item-features films.csv {flags}")
    assert "title: ignored" in outcome.out and "genres: list of 3 labels" in outcome.out
    model = load("model")
    assert model.recommend(model.user_ids[0], allowed=["unrated"]).items == [["unrated"]]
    assert model.posterior.user_noise is not None and model.posterior.user_histories is not None


def test_fold_in_adds_items_from_their_features_alone(torchls, folder):
    torchls("train all.csv --rank 2 --item-features films.csv --out model")
    (folder / "new.csv").write_text("item,genres\nfresh,Comedy|War\n")
    assert (
        torchls("fold-in model --item-features new.csv --out model --json").json()["new_items"] == 1
    )
    assert load("model").recommend("anyone", allowed=["fresh"]).items == [["fresh"]]
    assert "not trained with" in torchls("fold-in model --user-features new.csv --out model").err


def test_predict_uses_the_times_of_the_pairs(torchls, folder):
    rows = [f"a,{n},{1 + 4 * (n % 2)},2024-0{1 + n % 2}-01" for n in range(20)]
    (folder / "timed.csv").write_text("\n".join(["user,item,rating,date", *rows]))
    (folder / "pairs.csv").write_text("user,item,date\na,3,2024-01-01\na,3,2024-02-01\n")
    model = Gibbs(rank=1, epochs=20, time_effects=True).fit(read_ratings("timed.csv"))
    model.save("model")
    found = [float(row["prediction"]) for row in table(torchls("predict model pairs.csv").out)]
    expected = model.predict("a", [3, 3], ["2024-01-01", "2024-02-01"]).tolist()
    assert found == pytest.approx(expected, abs=1e-3) and found[1] > found[0] + 1


def test_tune_takes_features(torchls):
    command = "tune all.csv --ranks 2 --regs 1 --folds 2 --epochs 4 --nonnegative --json"
    plain, rich = (torchls(command + more).json() for more in ("", " --item-features films.csv"))
    assert plain["best"]["rmse"] != rich["best"]["rmse"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method sgd --item-features films.csv", "takes no features"),
        ("--user-features films.csv", "no id in films.csv has a rating"),
        ("--item-features films.csv --out films.csv", "films.csv"),
        ("--method gibbs --time-effects", "needs ratings with times"),
    ],
)
def test_what_cannot_work_is_refused(torchls, flags, message):
    outcome = torchls(f"train all.csv {flags}")
    assert outcome.status != 0 and message in outcome.err
