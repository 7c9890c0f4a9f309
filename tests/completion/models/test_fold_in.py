import copy

import pytest
import torch

import torchls
from tests.completion.fits import PLACES, TRAINERS, pairs, small_split
from torchls import Ratings
from torchls.errors import DataError, DataWarning, InputError


def ratings_of(ratings, user, as_user):
    mine = ratings._select((ratings.user_rows == user).numpy())
    return Ratings([as_user] * len(mine), pairs(mine)[1], mine.values)


@pytest.fixture(scope="module")
def trained():
    return torchls.ALS(rank=4, device="cpu").fit(small_split()[0])


@pytest.fixture
def model(trained):
    return copy.deepcopy(trained)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("trainer", [torchls.ALS, torchls.ImplicitALS])
def test_equals_the_training_half_steps(trainer, place):
    train, _ = small_split()
    settings = {"rank": 6, "solver": "cholesky", "dtype": torch.float64, **PLACES[place]}
    model, later = (trainer(epochs=epochs, **settings).fit(train) for epochs in (2, 3))
    torch.testing.assert_close(model.fold_in(train).user_factors, later.user_factors)
    torch.testing.assert_close(model.fold_in(train, side="items").state_dict(), later.state_dict())
    assert len(model._seen.columns) == len(train)


@pytest.mark.parametrize("method", TRAINERS)
def test_a_new_user_resembles_the_trained_one_with_the_same_ratings(method):
    train, _ = small_split()
    model = TRAINERS[method](rank=4, epochs=60).fit(train)
    user, items = int(train._counts("user").argmax()), list(range(120))
    expected, twin = model.predict(user, items), ratings_of(train, user, "twin")
    model.fold_in(twin)
    assert (model.predict("twin", items) - expected).std() < 0.2 * expected.std()
    assert torch.equal(model.predict(user, items), expected)
    assert not set(model.recommend("twin", k=200).items[0]) & set(pairs(twin)[1])
    if method == "gibbs":
        spreads = [
            model.predict_std(name, items).mean().item() for name in (user, "twin", "nobody")
        ]
        assert spreads[1] == pytest.approx(spreads[0], rel=0.15) and spreads[1] < spreads[2]


def test_a_new_item_leaves_the_users_who_rate_it_as_they_are(model, trained):
    model.fold_in(Ratings([0, 1, 2, 3], [500] * 4, [5.0] * 4))
    assert torch.equal(model.user_factors, trained.user_factors)
    assert torch.equal(model.item_factors[:-1], trained.item_factors)
    assert model.predict(9, 500) > trained.predict(9, 500)
    assert 500 not in model.recommend(0, k=200).items[0]
    assert 500 in model.recommend(9, k=200).items[0]


def test_new_users_and_items_in_one_call(model, trained):
    model.fold_in(Ratings([0, 900, 901], [500, 500, 501], [5.0, 1.0, 3.0]))
    assert model.predict(900, 7) < trained.predict(900, 7)
    assert model.evaluate(Ratings([901, 900, 0], [7, 501, 500], [3.0] * 3))["unknown"] == 2


def test_refreshing_replaces_a_users_factor_and_keeps_what_was_seen(model, trained):
    items = trained.recommend(0, k=3).items[0]
    with pytest.warns(DataWarning, match="1 known user.*first 0, lost.*append=True"):
        model.fold_in(Ratings([0, 0, 0, 900, 900, 900], items * 2, [1.0] * 6))
    assert torch.equal(model.user_factors[0], model.user_factors[-1])
    unseen = set(trained.recommend(0, k=200).items[0]) - set(items)
    assert set(model.recommend(0, k=200).items[0]) == unseen


@pytest.mark.parametrize(
    ("ratings", "side", "error", "message"),
    [
        (Ratings([900], [500], [3.0]), "auto", DataError, "known user or item"),
        (Ratings([900], [1], [3.0]), "items", DataError, "known user"),
        (Ratings([900], [1]), "auto", DataError, "no values"),
        (Ratings([900], [1], [1e30]), "auto", DataError, "overflow"),
        (Ratings([900], [1], [3.0]), "user", InputError, "side"),
        ([(900, 1, 3.0)], "auto", InputError, "Ratings"),
    ],
)
def test_a_refusal_leaves_the_model_as_it_was(model, trained, ratings, side, error, message):
    with pytest.raises(error, match=message):
        model.fold_in(ratings, side=side)
    torch.testing.assert_close(model.state_dict(), trained.state_dict(), rtol=0, atol=0)
    assert model.user_ids == trained.user_ids
