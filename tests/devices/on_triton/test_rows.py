"""Triton's row solves against the torch backend. Sizes are small, since the interpreter is slow."""

import dataclasses

import pytest
import torch

from tests.devices.moving import moved
from tests.devices.on_triton.device import DEVICE, assert_agree, needs_triton
from tests.kernels.row_problems import KINDS, WEIGHTS, clone, enrich, make
from torchls._core.sparse_rows import SparseRows
from torchls.kernels.rows import Unknowns, on_torch, solve_rows, solver_class

pytestmark = needs_triton

NO_PENALTY = {"penalty": 0.0, "penalty_per_entry": 0.0, "bias_penalty": 0.0}
EXACT, CG, NONNEGATIVE = {}, {"cg_steps": 2}, {"nonnegative": True}
both_methods = pytest.mark.parametrize("method", [EXACT, CG], ids=["exact", "cg"])


@pytest.fixture(autouse=True)
def short_segments(monkeypatch):
    monkeypatch.setattr("torchls.kernels.rows.on_triton.segments.LONGEST", 40)


@pytest.fixture
def torch_solves(monkeypatch):
    """The problems that have reached the torch backend's solver."""
    problems, solve = [], on_torch.Solver.solve

    def noting(solver, problem, unknowns):
        problems.append(problem)
        return solve(solver, problem, unknowns)

    monkeypatch.setattr(on_torch.Solver, "solve", noting)
    return problems


def assert_solves_as_torch(rows, problem, unknowns, work_bytes=None):
    """Without the second pass for unsolved rows, which would hide a kernel's failure."""
    dtype, results = problem.fixed.dtype, []
    for backend, device in [("triton", DEVICE), ("torch", torch.device("cpu"))]:
        solver = solver_class(backend)(rows, device, dtype, work_bytes)
        own = moved(clone(unknowns), device)
        errors, unsolved = solver.solve(solver.arrange(moved(problem, device)), own)
        results.append((own, errors[~unsolved], unsolved))
    assert_agree(*results, dtype)
    return unsolved.tolist()


@pytest.mark.parametrize(
    ("kind", "rank", "dtype", "lengths"),
    [
        ("biased", 1, torch.float32, [3, 0, 1]),
        ("plain", 7, torch.float64, [2, 40, 0, 81]),
        ("implicit", 5, torch.float64, [0, 41]),
        ("biased", 32, torch.float32, [45]),
    ],
)
@both_methods
def test_row_solves(kind, rank, dtype, lengths, method, torch_solves):
    assert not any(assert_solves_as_torch(*make(kind, rank, lengths, dtype, **method)))
    assert len(torch_solves) == 1  # the reference


@pytest.mark.parametrize(
    ("kind", "rank", "method"),
    [("biased", 128, EXACT), ("implicit", 300, CG), ("diagonal", 1024, CG)],
)
def test_high_ranks(kind, rank, method, torch_solves):
    assert_solves_as_torch(*make(kind, rank, [9], torch.float32, **method))
    assert len(torch_solves) == 1


@pytest.mark.parametrize(
    ("kind", "method"),
    [*((kind, method) for kind in KINDS for method in (EXACT, CG, NONNEGATIVE)), ("diagonal", CG)],
)
def test_weights_and_centers(kind, method, torch_solves):
    solve = enrich(*make(kind, 4, [43, 0, 5], **method), [*WEIGHTS, "centers"])
    assert not any(assert_solves_as_torch(*solve))
    assert len(torch_solves) == 1


@pytest.mark.parametrize("weights", WEIGHTS)
def test_each_kind_of_weight_alone(weights):
    assert_solves_as_torch(*enrich(*make("biased", 2, [4, 3]), [weights]))


@pytest.mark.parametrize("kind", KINDS)
def test_draws(kind):
    rows, problem, unknowns = enrich(*make(kind, 5, [3, 0, 50]), [*WEIGHTS, "centers"])
    noise = torch.linspace(-1, 1, 18, dtype=torch.float64).view(3, 6)
    assert_solves_as_torch(rows, problem, unknowns._replace(noise=noise))


def test_nonnegative_rows_with_correlated_factors():
    rows, problem, unknowns = make("plain", 8, [9, 0, 12], penalty=1e-3, **NONNEGATIVE)
    problem = dataclasses.replace(problem, fixed=problem.fixed.cumsum(1), penalty_per_entry=0.0)
    assert not any(assert_solves_as_torch(rows, problem, unknowns))


def test_a_singular_row_is_left_as_it_was():
    rows, problem, unknowns = make("plain", 3, [2, 9], **NO_PENALTY)
    assert assert_solves_as_torch(rows, problem, unknowns) == [True, False]


@both_methods
@pytest.mark.parametrize("lengths", [[0, 20], [0, 0], []])
def test_empty_rows_need_no_penalty(lengths, method):
    rows, problem, unknowns = make("biased", 3, lengths, **method, **NO_PENALTY)
    assert not any(assert_solves_as_torch(rows, problem, unknowns))


def test_cg_past_convergence_stays_at_the_solution():
    assert_solves_as_torch(*make("biased", 3, [9], torch.float32, cg_steps=12))


@both_methods
def test_rows_are_taken_in_chunks_that_fit_the_work_memory(method):
    solve = enrich(*make("biased", 2, [3, 45, 0, 1], **method), ["row", "centers"])
    assert_solves_as_torch(*solve, work_bytes=250)


@pytest.mark.parametrize(
    ("dtype", "value_dtype"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_values_of_another_dtype_and_strided_tables(dtype, value_dtype):
    rows, problem, unknowns = enrich(*make("biased", 3, [4, 8], dtype), ["entry"])
    rows = SparseRows(*rows[:2], *(part.round().to(value_dtype) for part in rows[2:]))
    problem = dataclasses.replace(problem, fixed=problem.fixed.T.contiguous().T)
    unknowns = unknowns._replace(factors=unknowns.factors.T.contiguous().T)
    assert_solves_as_torch(rows, problem, unknowns)


@pytest.mark.parametrize(("rank", "dtype"), [(129, torch.float32), (65, torch.float64)])
def test_a_matrix_too_large_for_registers_goes_to_the_torch_backend(rank, dtype, torch_solves):
    assert_solves_as_torch(*make("biased", rank, [3, 9], dtype))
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
