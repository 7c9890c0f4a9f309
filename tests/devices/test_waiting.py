"""The host must be able to queue a whole half-step, or epoch of SGD, ahead of the device."""

import dataclasses

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from scripts.benchmarks.counting import makes_the_host_wait
from tests.devices.moving import moved
from tests.devices.step_problems import batch, step_problem
from tests.kernels.row_problems import KINDS, clone, make
from torchls import ALS, SGD, Gibbs, ImplicitALS
from torchls.completion.training.half_step import HalfStep
from torchls.data import synthetic_ratings
from torchls.kernels.rows import solve_rows, solver_class
from torchls.kernels.sgd import stepper_class


class Waits(TorchDispatchMode):
    """Lists the operations in which the host would wait for a CUDA device."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if makes_the_host_wait(func, args, kwargs or {}, result):
            self.operations.append(str(func))
        return result


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: float(x.sum()),
        lambda x: bool(x.any()),
        lambda x: x.tolist(),
        lambda x: x.nonzero(),
        lambda x: x.unique(),
        lambda x: x[x > 0],
        lambda x: x[torch.tensor([0])],
        lambda x: torch.ones(2).to(x.device),
        lambda x: torch.linalg.cholesky(x),
    ],
)
def test_waits_are_noticed(operation, device):
    x = torch.eye(2, device=device)
    with Waits() as waits:
        operation(x)
    assert waits.operations


@pytest.mark.parametrize("work_bytes", [None, 4000], ids=["whole", "in pieces"])
@pytest.mark.parametrize(
    ("kind", "how"),
    [*((kind, how) for kind in KINDS for how in ("exact", "cg")), ("biased", "draw")],
)
def test_a_row_solve_never_waits(kind, how, work_bytes, device):
    rows, problem, unknowns = make(kind, 6, [0, 3, 50, 3], cg_steps=2 * (how == "cg"))
    if how == "draw":
        noise = torch.ones(4, 7, dtype=torch.float64)
        unknowns = unknowns._replace(centers=noise, noise=noise)
    expected = solve_rows("torch", rows, problem, clone(unknowns))
    problem, unknowns = moved(problem, device), moved(unknowns, device)
    with Waits() as waits:
        solver = solver_class("torch")(rows, device, torch.float64, work_bytes)
        outcome = solver.solve(solver.arrange(problem), unknowns)
    assert waits.operations == []
    torch.testing.assert_close(outcome.errors.cpu(), expected)


@pytest.mark.parametrize("biases", [True, False])
def test_an_sgd_step_never_waits(biases, device):
    problem, ratings = (
        step_problem(4, biases, torch.float32, device),
        batch(30, torch.float32, device),
    )
    with Waits() as waits:
        error = stepper_class("torch")(problem).step(*ratings)
    assert waits.operations == []
    assert float(error) > 0


def one_epoch(trainer, device, users, **settings):
    trainer = dataclasses.replace(trainer, rank=3, epochs=1, device=device, **settings)
    trainer.fit(synthetic_ratings(users, 20, 6 * users))


@pytest.mark.parametrize(
    ("users", "memory_budget"), [(4, None), (30, None), (30, 1600)], ids=["few", "more", "streamed"]
)
@pytest.mark.parametrize(
    "trainer",
    [ALS(solver="cholesky"), ALS(solver="cg", cg_steps=1), ImplicitALS(), Gibbs()],
    ids=["exact", "cg", "implicit", "gibbs"],
)
def test_a_half_step_waits_only_for_its_outcome(trainer, users, memory_budget, device, monkeypatch):
    solve, found = HalfStep.solve, []

    def watched(*arguments):
        with Waits() as waits:
            squared_error = solve(*arguments)
        found.append(waits.operations)
        return squared_error

    monkeypatch.setattr(HalfStep, "solve", watched)
    one_epoch(trainer, device, users, memory_budget=memory_budget)
    assert found == 2 * [["aten._to_copy.default"]]


@pytest.mark.parametrize("memory_budget", [None, 800], ids=["held", "streamed"])
def test_the_waits_of_an_sgd_fit_do_not_grow_with_its_batches(memory_budget, device):
    found = []
    for users in [6, 18]:
        with Waits() as waits:
            one_epoch(SGD(batch_size=8), device, users, memory_budget=memory_budget)
        found.append(waits.operations)
    assert found[0] == found[1]
