"""What is left to "auto" depends on the device."""

import pytest
import torch

from torchls import ALS, SGD, Gibbs, ImplicitALS
from torchls.completion.trainers import factorizing
from torchls.completion.training.processes import Processes
from torchls.completion.training.resources import Resources
from torchls.data import synthetic_ratings
from torchls.kernels import backends
from torchls.kernels.self_check import Work

CPU, CUDA = torch.device("cpu"), torch.device("cuda", 0)


class Shape:
    def __init__(self, num_users, num_items, count):
        self.num_users, self.num_items, self._count = num_users, num_items, count

    def __len__(self):
        return self._count


SMALL, LARGE = Shape(943, 1682, 100_000), Shape(480_189, 17_770, 100_480_507)


@pytest.fixture
def suited(monkeypatch):
    """With a GPU whose verdict is the work that it was asked about."""
    monkeypatch.setattr(factorizing, "fastest_backend", lambda device, work: work)

    def resources_of(trainer, shape, processes=1):
        given = Resources("torch", CUDA, trainer.dtype, Processes(CUDA, 0, processes), None)
        found = trainer._suited(shape, given)
        assert found.processes.device == found.device
        return found.backend, found.device

    return resources_of


@pytest.mark.parametrize(
    ("trainer", "method"),
    [
        (ALS(rank=64), "exact"),
        (ALS(rank=65), "cg"),
        (ALS(solver="cg", dtype=torch.float64), "cg"),
        (ImplicitALS(rank=512), "cg"),
        (ALS(rank=100, nonnegative=True), "exact"),
        (Gibbs(), "exact"),
        (SGD(), "sgd"),
        (SGD(full_batch=True), "cg"),
    ],
)
def test_the_gpu_is_asked_about_the_work_at_hand(trainer, method, suited):
    assert suited(trainer, LARGE) == (Work(method, trainer.rank, trainer.dtype), CUDA)


def test_a_gpu_solves_exactly_where_the_cpu_would_not():
    for trainer, shape in [(ALS(rank=64), LARGE), (ALS(rank=128), SMALL)]:
        assert trainer._exact(shape, CUDA) and not trainer._exact(shape, CPU)


def test_only_small_data_with_nothing_named_stays_on_the_cpu(suited):
    assert suited(SGD(), SMALL) == ("native", CPU)
    assert suited(ALS(backend="torch"), SMALL) == ("torch", CUDA)
    assert suited(ALS(device="cuda"), SMALL)[1] == CUDA
    assert suited(ALS(rank=1024), SMALL)[1] == CUDA
    assert suited(ALS(), SMALL, processes=2)[1] == CUDA


@pytest.mark.parametrize("kind", [ALS, Gibbs])
def test_a_model_of_small_data_still_arrives_on_the_gpu(kind, device, monkeypatch):
    ratings = synthetic_ratings(8, 7, 40)
    expected = kind(rank=2, epochs=2, backend="native").fit(ratings)
    monkeypatch.setattr(backends, "_choose_device", lambda backend, given: device)
    model = kind(rank=2, epochs=2).fit(ratings)
    assert model.user_factors.device == device
    assert torch.equal(model.user_factors.cpu(), expected.user_factors)
