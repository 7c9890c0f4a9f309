"""What each trainer that takes features promises."""

import copy
import functools

import numpy as np
import pytest
import torch

import torchls
from tests.completion.catalogue import catalogue, rows_of
from tests.completion.fits import TRAINERS, assert_identical, divided, pairs
from torchls import Ratings
from torchls.data.internal import select_rows
from torchls.errors import DataError, InputError, StoredFileError

METHODS = ["als", "als-cg", "implicit", "gibbs"]


def trainer(method, **settings):
    return TRAINERS[method](**{"rank": 4, "epochs": 15, "device": "cpu"} | settings)


def ratings_for(method, ratings):
    if method != "implicit":
        return ratings
    return Ratings(*pairs(select_rows(ratings, (ratings.values > 3.7).numpy())))


@functools.cache
def trained(method):
    data = catalogue()
    return trainer(method).fit(ratings_for(method, data.train), item_features=data.items)


@pytest.mark.parametrize("method", ["als", "als-cg", "gibbs"])
def test_items_without_ratings_are_predicted_from_their_features(method):
    data = catalogue()
    found, plain = (
        trained(method).evaluate(data.cold),
        trainer(method).fit(data.train).evaluate(data.cold),
    )
    assert found["unknown"] == 0 < plain["unknown"]
    assert found["rmse"] < 0.85 * plain["rmse"]


@pytest.mark.parametrize("method", METHODS)
def test_items_without_ratings_are_recommended_to_those_who_like_them(method):
    model, liked = trained(method), ratings_for("implicit", catalogue().cold)
    wanted, users = set(zip(*pairs(liked), strict=True)), list(range(200))
    lists = model.recommend(users, k=5, allowed=list(range(0, 150, 5))).items
    hits = sum(
        (user, item) in wanted for user, items in zip(users, lists, strict=True) for item in items
    )
    assert hits > 1.4 * len(wanted) * 5 / 30


@pytest.mark.parametrize("method", METHODS)
def test_items_added_to_a_saved_model_are_as_if_given_to_fit(method, tmp_path):
    cold, new = catalogue().cold, rows_of(catalogue().items, lambda item: item % 5 == 0)
    trained(method).save(tmp_path / "model")
    model = torchls.load(tmp_path / "model")
    model.add_items(new | {"item": [f"twin {item}" for item in new["item"]], "title": new["year"]})
    assert model.features == trained(method).features
    users, items = pairs(cold)
    twins = [f"twin {item}" for item in items]
    torch.testing.assert_close(model.predict(users, twins), trained(method).predict(users, items))
    model.fold_in(Ratings([1, 3] * 2, [5, 5, "twin 5", "twin 5"], [5.0, 1.0] * 2))
    torch.testing.assert_close(model.predict(users, "twin 5"), model.predict(users, 5))


@pytest.mark.parametrize("method", ["als", "gibbs"])
def test_users_have_features_too_and_embeddings_will_do(method):
    data = catalogue()
    train, test = divided(data.train, data.train.user_rows.numpy() % 4 == 0)
    ages = torch.tensor(data.users["age"])[:, None] * torch.tensor([1.0, -1e6])
    model = trainer(method).fit(train, user_features=(range(200), ages))
    assert model.evaluate(test)["rmse"] < 0.96 * trainer(method).fit(train).evaluate(test)["rmse"]
    model.add_users((["young", "old"], ages[ages[:, 0].argsort()[[0, -1]]]))
    assert model.predict("old", 1) - model.predict("young", 1) == pytest.approx(55 / 40, abs=0.4)


def test_a_category_of_many_labels_helps_items_with_few_ratings():
    random = np.random.default_rng(0)
    authors, items = np.arange(1500) // 5, random.integers(1500, size=4000)
    values = random.normal(size=300)[authors[items]] + random.normal(0, 0.5, 4000)
    train, test = Ratings(random.integers(50, size=4000), items, values).split(0.3)
    features = {"item": np.arange(1500), "author": [f"author {n}" for n in authors]}
    for method in ("als", "gibbs"):
        settings = trainer(method, rank=1)
        assert settings.fit(train, item_features=features).evaluate(test)["rmse"] < 0.65
        assert settings.fit(train).evaluate(test)["rmse"] > 0.7


@pytest.mark.parametrize("method", ["als", "implicit"])
def test_fold_in_equals_the_training_half_steps(method):
    data = catalogue()
    train = ratings_for(method, data.train)
    features = {"user_features": data.users, "item_features": data.items}
    settings = {"solver": "cholesky", "dtype": torch.float64}
    model, later = (
        trainer(method, epochs=epochs, **settings).fit(train, **features) for epochs in (3, 4)
    )
    model.fold_in(train, side="users").fold_in(train, side="items")
    torch.testing.assert_close(model.predict(*pairs(train)), later.predict(*pairs(train)))


@pytest.mark.parametrize("method", METHODS)
def test_first_ratings_refine_the_item_and_leave_its_raters_alone(method):
    model, before = copy.deepcopy(trained(method)), trained(method)
    raters = before.user_ids[:60]
    model.fold_in(Ratings(raters, [5] * 60, [6.0] * 60))
    assert torch.equal(model.user_factors, before.user_factors)
    assert model.predict(raters, 5).mean() > before.predict(raters, 5).mean()


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_resumes_and_knows_its_features(method, tmp_path):
    data, path = catalogue(), tmp_path / "checkpoint"
    train, valid = ratings_for(method, data.train), ratings_for(method, data.cold)
    for epochs in (2, 15):
        model = trainer(method, epochs=epochs).fit(train, valid, path, item_features=data.items)
    assert (
        model.history[-1].items()
        >= {
            f"valid_{name}": figure
            for name, figure in model.evaluate(valid).items()
            if name in ("rmse", "ndcg")
        }.items()
    )
    model.history = trained(method).history
    assert_identical(model, trained(method))
    with pytest.raises(StoredFileError, match="item features"):
        trainer(method).fit(train, valid, path, item_features=data.items | {"year": [1, 2] * 75})


def test_what_cannot_work_is_refused():
    data = catalogue()
    with pytest.raises(InputError, match="SGD takes no item_features"):
        torchls.SGD().fit(data.train, item_features=data.items)
    with pytest.raises(DataError, match="no id in user_features has a rating"):
        torchls.ALS().fit(data.train, user_features={"user": ["a", "b"], "age": [1, 2]})
    with pytest.raises(InputError, match="train it with user_features"):
        trained("als").add_users(data.users)
    with pytest.raises(DataError, match="lacks 'genres'"):
        trained("als").add_items({"item": [999], "year": [2000]})
    assert 999 not in trained("als").item_ids
