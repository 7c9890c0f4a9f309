"""Training and using a model on a device gives what it gives on the CPU."""

import dataclasses

import pytest
import torch

import torchls
from torchls import ALS, SGD, Gibbs, ImplicitALS, MatrixFactorization, Ratings
from torchls.data import RatingsLoader, prepare, synthetic_ratings

TRAIN, VALID = synthetic_ratings(8, 7, 40).split(0.15, seed=0)
COMPLETE = synthetic_ratings(5, 4, 20)
NEWCOMERS = Ratings([99, 99, 0, 1], [0, 1, 77, 77], [4.0, 2.0, 5.0, 3.0])
STREAMED = {"memory_budget": 500}

TRAINERS = {
    "als": ALS(solver="cholesky", reg=1, patience=1),
    "als by cg, streamed": ALS(solver="cg", reg=1, **STREAMED),
    "als with no penalty": ALS(reg=0, biases=False, standardize=False),
    "implicit": ImplicitALS(solver="cholesky", reg=1),
    "implicit by cg, streamed": ImplicitALS(solver="cg", reg=1, **STREAMED),
    "gibbs": Gibbs(),
    "sgd": SGD(batch_size=16),
    "sgd, streamed": SGD(batch_size=5, **STREAMED),
    "descent": SGD(full_batch=True),
}
DRAW_ON_THE_DEVICE = {"gibbs", "sgd"}  # and CUDA's random numbers are not the CPU's


def fit(name, device, train=TRAIN, dtype=torch.float64, **arguments):
    settings = {"rank": 3, "epochs": 2, "backend": "torch", "dtype": dtype}
    trainer = dataclasses.replace(TRAINERS[name], device=device, **settings)
    return trainer.fit(train, VALID, **arguments)


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-6, check_device=False)


def values(model):
    return {name: tensor.cpu() for name, tensor in model.state_dict().items()}


@pytest.mark.parametrize("name", TRAINERS)
def test_trainers(name, device):
    model = fit(name, device)
    assert {tensor.device for tensor in model.state_dict().values()} == {device}
    if device.type != "cuda" or name not in DRAW_ON_THE_DEVICE:
        assert_same(values(model), values(fit(name, "cpu")))


def test_descent_on_a_complete_matrix(device):
    assert_same(*(values(fit("descent", place, COMPLETE)) for place in (device, "cpu")))


@pytest.mark.parametrize("name", ["als", "gibbs"])
def test_checkpoints_and_starting_models_cross_devices(name, device, tmp_path):
    model = fit(name, device, checkpoint=tmp_path / "checkpoint")
    for place in (device, "cpu"):
        assert_same(values(fit(name, place, checkpoint=tmp_path / "checkpoint")), values(model))
    start = fit("als", "cpu")
    expected = values(fit("als", "cpu", model=start))
    assert_same(values(fit("als", device, model=start)), expected)
    assert_same(values(fit("als", "cpu", model=fit("als", device))), expected)


def answers(model):
    users, items = [0, 3, 99, -5], [1, 77, 2, 0]
    lists = model.recommend(users, 3, excluded=[4]), model.similar_items(items, 2)
    figures = [model.predict(users, items).cpu(), model.evaluate(VALID, k=3)]
    if model._posterior is not None:
        figures.append(model.predict_std(users, items).cpu())
    return [*figures, *(top.scores for top in lists)]


@pytest.mark.parametrize("name", ["als", "als with no penalty", "implicit", "gibbs"])
def test_a_model_answers_folds_in_and_saves(name, device, tmp_path):
    expected = fit(name, "cpu")
    expected.save(tmp_path / "model")
    model = torchls.load(tmp_path / "model", device=device)
    assert_same(answers(model), answers(expected))
    assert_same(answers(model.fold_in(NEWCOMERS)), answers(expected.fold_in(NEWCOMERS)))
    model.save(tmp_path / "model")
    assert_same(answers(torchls.load(tmp_path / "model")), answers(expected))


def test_a_gibbs_model_moves_to_the_cpu(device):
    model = fit("gibbs", device)
    expected = answers(model)
    assert_same(answers(model.cpu()), expected)
    assert model.fold_in(NEWCOMERS).predict_std(99, 77).device.type == "cpu"


@pytest.mark.parametrize("memory_budget", [None, 1000])
def test_a_training_loop_of_ones_own(device, memory_budget, tmp_path):
    ratings = prepare(TRAIN, tmp_path / "prepared")
    gradients = []
    for place in (device, "cpu"):
        model = MatrixFactorization.from_ratings(ratings, 3, device=place)
        for users, items, targets in RatingsLoader(
            ratings, 10, device=place, memory_budget=memory_budget
        ):
            (model(users, items) - targets).square().sum().backward()
        gradients.append([parameter.grad.cpu() for parameter in model.parameters()])
    torch.testing.assert_close(*gradients)
