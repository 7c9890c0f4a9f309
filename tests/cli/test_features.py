import pytest

from torchls import load, read_ratings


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
    assert model._posterior.user_noise is not None and model._posterior.user_histories is not None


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
