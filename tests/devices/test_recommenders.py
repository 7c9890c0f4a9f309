"""Training and using a model on a device gives what it gives on the CPU."""

import copy
import dataclasses

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchls
from tests.completion.fits import tables
from tests.completion.trainers.gibbs import test_stored as everything
from tests.devices.recommenders import MODELS, NEWCOMERS, TRAIN, TRAINERS, answers, fit
from torchls import ALS, Gibbs, ImplicitALS, MatrixFactorization, Ratings
from torchls.data import RatingsLoader, prepare, synthetic_ratings

COMPLETE = synthetic_ratings(5, 4, 20)
# CUDA's random numbers are not the CPU's.
DRAW_ON_THE_DEVICE = {"gibbs", "gibbs with extras", "sgd"}


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-6, check_device=False)


def values(model):
    return {name: tensor.cpu() for name, tensor in model.state_dict().items()}


@pytest.mark.parametrize("name", TRAINERS)
def test_trainers(name, device):
    model = fit(name, device)
    assert {tensor.device for tensor in tables(model).values()} == {device}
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


@pytest.mark.parametrize("name", [*MODELS, "als with no penalty", "gibbs"])
def test_a_model_answers_folds_in_and_saves(name, device, tmp_path):
    expected = fit(name, "cpu")
    expected.save(tmp_path / "model")
    model = torchls.load(tmp_path / "model", device=device)
    assert_same(answers(model), answers(expected))
    assert_same(answers(model.fold_in(NEWCOMERS)), answers(expected.fold_in(NEWCOMERS)))
    model.save(tmp_path / "model")
    assert_same(answers(torchls.load(tmp_path / "model")), answers(expected))


@pytest.mark.parametrize("name", MODELS)
def test_all_of_a_model_moves_to_another_device_or_dtype(name, device):
    model = fit(name, device)
    expected = answers(model)
    assert_same(answers(model.cpu()), expected)
    assert all(tensor.is_cpu for tensor in tables(model).values())
    single = answers(copy.deepcopy(model).float())
    assert {each.dtype for each in single if isinstance(each, torch.Tensor)} == {torch.float32}
    torch.testing.assert_close(
        single, expected, rtol=1e-3, atol=1e-3, check_device=False, check_dtype=False
    )
    assert_same(answers(model.to(device)), expected)


class OuterProducts(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func is not torch.ops.aten.bmm.default or args[0].is_cpu or args[0].shape[2] > 1
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize(
    "trainer",
    [ALS(reg=0), ALS(solver="cg"), ALS(nonnegative=True), ImplicitALS(), Gibbs()],
    ids=repr,
)
def test_single_ratings_and_rank_1_make_no_product_that_needs_a_compiler(trainer, rank, device):
    settings = {"rank": rank, "epochs": 1, "backend": "torch", "device": device}
    with OuterProducts():
        model = dataclasses.replace(trainer, **settings).fit(Ratings([0, 1], [0, 1], [1.0, 4.0]))
        assert model.recommend_for([[0]], [[3]], k=1).items == [[1]]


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


@pytest.mark.parametrize("memory_budget", [None, 800])
def test_gibbs_with_everything_on(device, memory_budget):
    settings = {"backend": "torch", "dtype": torch.float64, "memory_budget": memory_budget}
    model = everything.fit(2, None, device=device, **settings)
    expected = everything.fit(2, None, **settings)
    if device.type == "cuda":  # whose random numbers are not the CPU's
        expected = everything.fit(2, None, device=device, **settings).cpu()
    assert everything.answers(model) == pytest.approx(everything.answers(expected), abs=1e-6)


@pytest.mark.parametrize("trainer", [torchls.ALS, torchls.ImplicitALS])
def test_als_with_dense_and_sparse_features(trainer, device):
    ratings, found = torchls.data.synthetic_ratings(4, 280, 900), []
    features = {"id": range(300), "x": range(300), "maker": [f"m{n % 140}" for n in range(300)]}
    for place in (device, "cpu"):
        model = trainer(rank=2, epochs=3, backend="torch", dtype=torch.float64, device=place)
        model = model.fit(ratings, item_features=features)
        model.add_items({"id": [500], "x": [3], "maker": ["m1"]}).fold_in(
            torchls.Ratings([9], [500], [4])
        )
        found.append(model.predict([0, 9], [290, 1]).cpu())
    torch.testing.assert_close(*found)
