from pathlib import Path

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import PLACES, all_predictions, dense, weighted_clicks
from torchls._core.storage import read_tensors, write_tensors
from torchls.errors import InputError, StoredFileError

RATINGS = weighted_clicks()
X = dense(RATINGS, RATINGS.weights * (RATINGS.values > 0))
EXACT = {"dtype": torch.float64, "device": "cpu"}

FIXTURES = Path(__file__).parents[1] / "fixtures"
FEW = torchls.Ratings([0, 0, 0, 1, 1, 2, 2], [0, 1, 3, 1, 2, 0, 1])
STORED = {
    "itemknn": torchls.ItemKNN(**EXACT),
    "ease": torchls.EASE(reg=1, **EXACT),
    "implicit": torchls.ImplicitALS(
        rank=2, reg=1, activity=0.1, popularity=0.3, neighbors=2, **EXACT
    ),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("k", "popularity", "activity"), [(7, 0.5, 0), (10**9, 0.2, 0.7)])
def test_itemknn_matches_the_dense_formula(place, k, popularity, activity):
    settings = {"k": k, "popularity": popularity, "activity": activity, **PLACES[place]}
    links = (X.T * X.sum(1).clip(1e-9) ** -activity) @ X
    links *= np.outer(X.sum(0) ** -0.5, X.sum(0) ** -popularity) * (1 - np.eye(len(links)))
    links *= (-links).argsort().argsort() < k
    model = torchls.ItemKNN(**settings).fit(RATINGS)
    np.testing.assert_allclose(all_predictions(model), X @ links, rtol=1e-4)


@pytest.mark.parametrize("place", PLACES)
def test_ease_regresses_each_item_on_all_the_others(place):
    found = all_predictions(torchls.EASE(reg=7, **PLACES[place]).fit(RATINGS))
    for item, column in enumerate(X.T):
        others = np.delete(X, item, axis=1)
        ridge = np.linalg.solve(others.T @ others + 7 * np.eye(len(others.T)), others.T @ column)
        np.testing.assert_allclose(found[:, item], others @ ridge, atol=1e-5)


@pytest.mark.parametrize(
    "trainer",
    [torchls.EASE(reg=7, **EXACT), torchls.ItemKNN(activity=0, **EXACT)],
    ids=["ease", "itemknn"],
)
def test_folding_items_in_gives_what_a_new_fit_does(trainer):
    """Items 48 and 49 are new, and item 3 had half of its ratings."""
    users, items = RATINGS.user_rows.numpy(), RATINGS.item_rows.numpy()

    def part(chosen):
        values, weights = RATINGS.values[chosen], RATINGS.weights[chosen]
        return torchls.Ratings(users[chosen], items[chosen], values, weights=weights)

    model = trainer.fit(part((items < 48) & ((items != 3) | (users % 2 == 0))))
    model.fold_in(part((items >= 48) | (items == 3)), side="items")
    expected = trainer.fit(RATINGS).predict(users, items)
    torch.testing.assert_close(model.predict(users, items), expected)


@pytest.mark.parametrize("name", STORED)
def test_format_2_always_loads(name):
    """Never write these files again: they stand for users' files."""
    models = torchls.load(FIXTURES / f"model-2-{name}.safetensors"), STORED[name].fit(FEW)
    for model in models:
        model.fold_in(torchls.Ratings([0, 1, 9, 9], [7, 7, 1, 2]))
    np.testing.assert_allclose(*map(all_predictions, models), atol=1e-6)


def test_ease_refuses_a_large_catalogue_at_once_and_names_the_alternatives():
    clicks = torchls.Ratings(np.zeros(2_000_000, int), np.arange(2_000_000))
    with pytest.raises(InputError, match=r"16,0.* GB.*2,000,000 items.*ItemKNN.*ImplicitALS"):
        torchls.EASE().fit(clicks)


def test_ease_says_when_its_penalty_is_lost_in_rounding():
    with pytest.raises(InputError, match="reg=1e-12"):
        torchls.EASE(reg=1e-12).fit(torchls.Ratings([0, 0, 0], [1, 2, 3]))


@pytest.mark.parametrize(
    ("trainer", "name"),
    [
        *(
            (torchls.ItemKNN(), f"neighbors.{name}")
            for name in ("bounds", "columns", "strengths", "item_sizes")
        ),
        *((torchls.EASE(), f"ease.{name}") for name in ("links", "pivots")),
        (torchls.ImplicitALS(rank=2, neighbors=1), "neighbors.columns"),
        (torchls.ImplicitALS(rank=2, activity=1), "discounts.item_weights"),
    ],
    ids=str,
)
def test_a_file_whose_parts_do_not_fit_is_refused(trainer, name, tmp_path):
    trainer.fit(RATINGS).save(path := tmp_path / "model")
    tensors, info, version = read_tensors(path, "model", 3)
    write_tensors(path, "model", version, tensors | {name: tensors[name][1:]}, info)
    with pytest.raises(StoredFileError):
        torchls.load(path)


@pytest.mark.parametrize(
    ("trainer", "setting"),
    [
        (torchls.ItemKNN, {"k": 0}),
        (torchls.ItemKNN, {"popularity": 3}),
        (torchls.ItemKNN, {"activity": -1}),
        (torchls.EASE, {"reg": 0}),
        (torchls.EASE, {"reg": (1, 2)}),
    ],
)
def test_bad_settings_are_refused_by_name(trainer, setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        trainer(**setting)
