"""A weight for each rating, in the trainers of ratings."""

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import PLACES, TRAINERS, pairs, small_split
from torchls import Ratings
from torchls.data.internal import select_rows

METHODS = [method for method in TRAINERS if method != "implicit"]


def weighted(weights, values=None):
    train, _ = small_split()
    return Ratings(*pairs(train), train.values if values is None else values, weights=weights)


def predictions(method, train, **settings):
    model = TRAINERS[method](**{"rank": 4, "epochs": 4, "dtype": torch.float64} | settings).fit(
        train
    )
    return model.predict(*pairs(small_split()[1])), model.history[-1]["train_rmse"]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("method", ["als", "als-cg", "full-batch"])
def test_a_whole_weight_is_so_many_repeats(method, place):
    plain = weighted(None)
    weights = np.random.default_rng(0).integers(1, 4, len(plain))
    weights[::50] = 0
    repeated = select_rows(plain, np.repeat(np.arange(len(plain)), weights))
    found, expected = (
        predictions(method, each, **PLACES[place]) for each in (weighted(weights), repeated)
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("method", METHODS)
def test_ratings_of_little_weight_do_little_harm(method, place):
    train, test = small_split()
    spoiled = torch.arange(len(train)) % 3 == 0
    values = torch.where(spoiled, 6 - train.values, train.values)
    errors = [
        (predictions(method, each, epochs=12, **PLACES[place])[0] - test.values).square().mean()
        for each in (
            select_rows(weighted(None), ~spoiled.numpy()),
            weighted(torch.where(spoiled, 1e-3, 1), values),
        )
    ]
    assert float(errors[1]) == pytest.approx(float(errors[0]), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_weights_of_one_change_nothing_even_when_streamed(method, tmp_path):
    ones = weighted(np.ones(len(small_split()[0])))
    torch.testing.assert_close(predictions(method, ones), predictions(method, weighted(None)))
    varied = weighted(np.random.default_rng(0).uniform(0, 3, len(ones)))
    for source in (varied, torchls.data.prepare(varied, tmp_path / "train")):
        streamed = predictions(method, source, memory_budget="40kB")
        torch.testing.assert_close(streamed, predictions(method, varied))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_gibbs_does_not_depend_on_the_unit_of_the_weights(unit):
    weights, found = np.random.default_rng(0).uniform(0.1, 3, len(small_split()[0])), []
    for scale in (1, unit):
        model = torchls.Gibbs(rank=4, epochs=4, row_noise=True).fit(weighted(weights * scale))
        model.fold_in(Ratings([999] * 2, [1, 2], [5.0, 1.0], weights=[3 * scale, scale]))
        found.append((model.predict([0, 999], 3), model.predict_std([0, 999], 3)))
    torch.testing.assert_close(*found, rtol=1e-3, atol=0)


@pytest.mark.parametrize("place", PLACES)
def test_sgd_survives_very_uneven_weights(place):
    weights = np.random.default_rng(0).lognormal(0, 3, len(small_split()[0]))
    assert predictions("sgd", weighted(weights), epochs=10, **PLACES[place])[1] < 0.6
