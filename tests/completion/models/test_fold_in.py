import copy
import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch

import torchls
from tests.completion import kinds
from tests.completion.fits import PLACES, TRAINERS, pairs, small_split
from tests.devices import recommenders
from torchls import Ratings
from torchls.completion.models.history import History
from torchls.data.internal import select_rows
from torchls.errors import DataError, DataWarning, InputError


def ratings_of(ratings, user, as_user):
    mine = select_rows(ratings, (ratings.user_rows == user).numpy())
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
    assert len(model.interactions.rows().columns) == len(train)


@pytest.mark.parametrize("method", TRAINERS)
def test_a_new_user_resembles_the_trained_one_with_the_same_ratings(method):
    train, _ = small_split()
    model = TRAINERS[method](rank=4, epochs=60).fit(train)
    user, items = int(train.table.counts("user").argmax()), list(range(120))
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


@pytest.mark.parametrize("name", recommenders.MODELS)
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize(
    ("users", "items", "side"),
    [([0, 1, 1, 99], [77, 77, 2, 2], "auto"), ([0, 1], [2, 3], "users"), ([0, 1], [2, 3], "items")],
)
def test_a_failure_after_every_row_is_solved_leaves_the_model_as_it_was(
    name, error, users, items, side
):
    model, expected = (recommenders.fit(name, "cpu") for _ in range(2))
    new, parameters = Ratings(users, items, [5.0] * len(users)), list(model.parameters())
    with mock.patch.object(History, "updated", side_effect=error), pytest.raises(error):
        model.fold_in(new, side=side, append=True)
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    for each in (model, expected):
        each.fold_in(new, side=side, append=True)
    torch.testing.assert_close(recommenders.answers(model), recommenders.answers(expected))


@pytest.mark.parametrize("kind", kinds.OF_CLICKS)
@pytest.mark.parametrize("weights", [[10], [10, 3, 0.5]])
def test_an_appended_event_joins_the_earlier_ones_with_their_weights(kind, weights, tmp_path):
    def events(user, weights):
        return [user] * (1 + len(weights)), [101] + [100] * len(weights), [1, *weights]

    users, items = pairs(kinds.RATINGS)
    own = events("a", weights)
    train = Ratings(users + own[0], items + own[1], weights=[1] * len(users) + own[2])
    kinds.TRAINERS[kind](dtype=torch.float64).fit(train).save(tmp_path / "model")
    model = torchls.load(tmp_path / "model").fold_in(Ratings(["a"], [100]), append=True)
    users, items, weights = events("twin", [*weights, 1])
    model.fold_in(Ratings(users, items, weights=weights))
    kinds.assert_same_lists(model.recommend("a"), model.recommend("twin"))


@pytest.mark.parametrize("trainer", [torchls.ALS, torchls.ImplicitALS, torchls.Gibbs])
def test_one_more_event_copies_nothing_of_the_size_of_the_users_or_the_history(trainer):
    users = np.arange(100_000).repeat(3)
    ratings = Ratings(users, np.arange(len(users)) % 50, 1.0 + users % 5, times=users)
    model = trainer(rank=4, epochs=1, device="cpu").fit(ratings)
    model.fold_in(Ratings([-1], [3], [4.0]))  # the first new user makes room for more
    address = model.user_factors.data_ptr()
    tracemalloc.start()  # which sees NumPy's arrays
    for user in (7, -2, 7, -3):
        model.fold_in(Ratings([user], [9], [2.0]), append=True).recommend(user)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 and model.user_factors.data_ptr() == address


@pytest.mark.parametrize("name", recommenders.MODELS)
def test_rows_that_were_made_in_inference_mode_can_be_solved_again(name):
    model, expected = (recommenders.fit(name, "cpu") for _ in range(2))
    with torch.inference_mode():
        model.fold_in(recommenders.NEWCOMERS)
    for each in (model, expected.fold_in(recommenders.NEWCOMERS)):
        each.fold_in(Ratings([99], [3], [1.0]), append=True)
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


def test_a_failure_in_add_items_leaves_the_model_as_it_was():
    model, expected = (recommenders.fit("gibbs with extras", "cpu") for _ in range(2))
    failing = mock.patch(
        "torchls.completion.models.factorization.set_rows", side_effect=MemoryError
    )
    with failing, pytest.raises(MemoryError):
        model.add_items(([0, 50], torch.ones(2, 2)))
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
