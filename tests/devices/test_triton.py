"""The Triton backend against the torch backend. Sizes are small, since the interpreter is slow."""

import collections
import dataclasses
import json
import os
import subprocess
import sys

import pytest
import torch

from tests.conftest import ROOT
from tests.devices.moving import moved
from tests.devices.step_problems import batch, step_problem
from tests.devices.triton_device import DEVICE, ENVIRONMENT, needs_triton
from tests.kernels.row_problems import KINDS, clone, make
from torchls import ALS, SGD, Gibbs, ImplicitALS
from torchls._core.sparse_rows import SparseRows
from torchls.data import synthetic_ratings
from torchls.kernels.rows import Unknowns, on_torch, solve_rows, solver_class
from torchls.kernels.sgd import stepper_class

pytestmark = needs_triton

TOLERANCES = {torch.float32: 2e-4, torch.float64: 1e-10}
NO_PENALTY = {"penalty": 0.0, "penalty_per_entry": 0.0, "bias_penalty": 0.0}


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def torch_solves(monkeypatch):
    """The problems that have reached the torch backend's solver."""
    problems, solve = [], on_torch.Solver.solve

    def noting(solver, problem, unknowns):
        problems.append(problem)
        return solve(solver, problem, unknowns)

    monkeypatch.setattr(on_torch.Solver, "solve", noting)
    return problems


def assert_agree(actual, expected, dtype):
    tolerance = TOLERANCES[dtype]
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, check_device=False)


def assert_solves_as_torch(rows, problem, unknowns):
    actual = moved(clone(unknowns), DEVICE)
    errors = solve_rows("triton", rows, moved(problem, DEVICE), actual)
    expected_errors = solve_rows("torch", rows, problem, unknowns)
    assert_agree((actual, errors), (unknowns, expected_errors), problem.fixed.dtype)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("rank", "dtype", "cg_steps", "lengths"),
    [
        (1, torch.float32, 2, [3, 0, 1]),
        (7, torch.float64, 3, [2, 64, 0, 65]),
        (64, torch.float32, 3, [31, 70]),
        (100, torch.float64, 1, [5, 17]),
        (256, torch.float32, 1, [9]),
    ],
)
def test_row_solves(kind, rank, dtype, cg_steps, lengths, torch_solves):
    assert_solves_as_torch(*make(kind, rank, lengths, dtype, cg_steps=cg_steps))
    assert len(torch_solves) == 1  # the reference


@pytest.mark.parametrize("kind", KINDS)
def test_cg_past_convergence_stays_at_the_solution(kind):
    assert_solves_as_torch(*make(kind, 3, [9], torch.float32, cg_steps=200))


@pytest.mark.parametrize("lengths", [[0, 20], [0, 0]])
def test_empty_rows_need_no_penalty(lengths):
    assert_solves_as_torch(*make("biased", 3, lengths, cg_steps=1, **NO_PENALTY))


def test_no_rows():
    assert_solves_as_torch(*make("biased", 3, [], cg_steps=1))


@pytest.mark.parametrize(
    ("dtype", "value_dtype"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_values_of_another_dtype_and_strided_factors(dtype, value_dtype):
    rows, problem, unknowns = make("biased", 5, [4, 8], dtype, cg_steps=2)
    problem = dataclasses.replace(problem, fixed=problem.fixed.T.contiguous().T)
    assert_solves_as_torch(rows._replace(values=rows.values.to(value_dtype)), problem, unknowns)


@pytest.mark.parametrize("case", ["exact", "draw", "large rank", "strided unknowns"])
def test_the_rest_goes_to_the_torch_backend(case, torch_solves):
    cg_steps = 0 if case in ("exact", "draw") else 2
    rank = 257 if case == "large rank" else 4
    rows, problem, unknowns = make("biased", rank, [3, 9], cg_steps=cg_steps)
    if case == "draw":
        centers, noise = torch.linspace(-1, 1, 20, dtype=torch.float64).view(2, 2, 5)
        unknowns = unknowns._replace(centers=centers, noise=noise)
    if case == "strided unknowns":
        unknowns = unknowns._replace(factors=unknowns.factors.T.contiguous().T)
    assert_solves_as_torch(rows, problem, unknowns)
    assert len(torch_solves) == 2


@pytest.fixture
def far(tmp_path):
    """`far(tensor, start)` has `tensor` at rows from `start` on, in a sparse file."""
    if DEVICE.type != "cpu":
        pytest.skip("needs tensors of many gigabytes, which only a sparse file gives cheaply")

    def place(tensor, start):
        size = (start + len(tensor)) * tensor[0].numel()
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        whole = torch.from_file(str(path), shared=True, size=size, dtype=tensor.dtype)
        whole = whole.view(-1, *tensor.shape[1:])
        whole[start:] = tensor
        return whole

    yield place
    for path in tmp_path.iterdir():
        path.unlink()


def test_row_solves_reach_past_32_bits(far):
    rows, problem, unknowns = make("plain", 64, [3, 5], torch.float32, cg_steps=2)
    first_entry, first_column = 2**31, 2**31 // 64
    far_rows = SparseRows(
        rows.offsets + first_entry,
        far(rows.columns + first_column, first_entry),
        far(rows.values, first_entry),
    )
    far_problem = dataclasses.replace(problem, fixed=far(problem.fixed, first_column))
    actual = Unknowns(unknowns.factors.clone())
    solver_class("triton")(far_rows, DEVICE, torch.float32, None).solve(far_problem, actual)
    solve_rows("torch", rows, problem, unknowns)
    assert_agree(actual, unknowns, torch.float32)


@pytest.mark.parametrize("biases", [True, False])
@pytest.mark.parametrize(
    ("rank", "dtype", "value_dtype", "sizes"),
    [
        (1, torch.float32, torch.float32, [1, 0, 130]),
        (20, torch.float64, torch.float64, [33, 32]),
        (64, torch.float32, torch.float64, [20, 5]),
        (300, torch.float64, torch.float32, [9, 3]),
    ],
)
def test_sgd_steps(rank, dtype, value_dtype, sizes, biases):
    results = []
    for backend in ["triton", "torch"]:
        problem = step_problem(rank, biases, dtype, DEVICE)
        stepper = stepper_class(backend)(problem)
        errors = [stepper.step(*batch(size, value_dtype, DEVICE)) for size in sizes]
        results.append((errors, problem.users, problem.items))
    assert_agree(*results, dtype)


@pytest.mark.parametrize(
    "trainer",
    [
        ALS(solver="cg", cg_steps=2, reg=1),
        ALS(solver="cg", cg_steps=2, reg=1, biases=False, memory_budget=400),
        ImplicitALS(solver="cg", cg_steps=2, reg=1),
        Gibbs(),
        SGD(batch_size=16),
        SGD(full_batch=True),
    ],
    ids=["als", "streamed", "implicit", "gibbs", "sgd", "descent"],
)
def test_trainers(trainer):
    ratings = synthetic_ratings(5, 6, 24)
    trainer = dataclasses.replace(trainer, rank=3, epochs=2, device=DEVICE, dtype=torch.float64)
    results = []
    for backend in ["triton", "torch"]:
        model = dataclasses.replace(trainer, backend=backend).fit(ratings)
        results.append((model.state_dict(), model.history[-1] | {"seconds": 0}))
    assert_agree(*results, torch.float64)


@pytest.mark.parametrize("capability", [80, 90])
def test_every_variant_compiles(capability):
    run = subprocess.run(
        [sys.executable, "-m", "tests.devices.compile_kernels", str(capability)],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    kernels = [json.loads(line) for line in run.stdout.splitlines()]
    counts = collections.Counter(kernel["name"] for kernel in kernels)
    assert counts == {"_solve_row": 12, "_measure": 8, "_move": 8}
    for kernel in kernels:
        assert kernel["capability"] == capability and kernel["binary_bytes"] > 0
        assert kernel["shared_bytes"] <= 48 << 10  # what every GPU offers
