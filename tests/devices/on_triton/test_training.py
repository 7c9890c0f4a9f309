"""Triton's SGD steps, and whole fits, against the torch backend."""

import dataclasses

import pytest
import torch

from tests.devices.on_triton.device import DEVICE, assert_agree, needs_triton
from tests.devices.step_problems import batch, step_problem
from torchls import ALS, SGD, Gibbs, ImplicitALS
from torchls.data import synthetic_ratings
from torchls.kernels.sgd import stepper_class

pytestmark = needs_triton


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize(
    ("rank", "biases", "dtype", "value_dtype", "sizes"),
    [
        (1, True, torch.float32, torch.float32, [1, 0, 130]),
        (20, True, torch.float64, torch.float64, [33, 32]),
        (64, False, torch.float32, torch.float64, [20, 5]),
        (300, False, torch.float64, torch.float32, [9, 3]),
    ],
)
def test_sgd_steps(rank, biases, dtype, value_dtype, sizes, weighted):
    results = []
    for backend in ["triton", "torch"]:
        problem = dataclasses.replace(step_problem(rank, biases, dtype, DEVICE), weight_scale=0.6)
        stepper, errors = stepper_class(backend)(problem), []
        for size in sizes:
            users, items, values = batch(size, value_dtype, DEVICE)
            errors.append(stepper.step(users, items, values, values.relu() if weighted else None))
        results.append((errors, problem.users, problem.items))
    assert_agree(*results, dtype)


TRAINERS = {
    "als": ALS(solver="cholesky", reg=1),
    "streamed": ALS(solver="cg", cg_steps=1, reg=1, biases=False, memory_budget=150),
    "implicit": ImplicitALS(solver="cg", cg_steps=1, reg=1),
    "gibbs": Gibbs(),
    "sgd": SGD(batch_size=6),
    "descent": SGD(full_batch=True),
}


@pytest.mark.parametrize("name", TRAINERS)
def test_trainers(name):
    ratings, results = synthetic_ratings(3, 4, 10), []
    settings = {"rank": 2, "epochs": 1, "device": DEVICE, "dtype": torch.float64}
    for backend in ["triton", "torch"]:
        model = dataclasses.replace(TRAINERS[name], backend=backend, **settings).fit(ratings)
        results.append((model.state_dict(), model.history[-1] | {"seconds": 0}))
    assert_agree(*results, torch.float64)
