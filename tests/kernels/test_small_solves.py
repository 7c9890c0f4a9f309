"""The small-solve kernel against the block system, on every instruction set."""

import numpy as np
import pytest
import torch

from tests.kernels.conftest import INSTRUCTION_SETS
from tests.solvers.problems import assert_near, positive, randn, with_condition
from torchls.kernels import small_solves
from torchls.kernels.small_solves import _cpu, on_native


@pytest.fixture(params=INSTRUCTION_SETS)
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("TORCHLS_INSTRUCTION_SET", request.param)
    on_native._kernel.cache_clear()
    yield
    on_native._kernel.cache_clear()


def block_solution(M, ridge, b, c):
    x = torch.linalg.solve(M.mT @ M + ridge * torch.eye(M.shape[-1]), M.mT @ b - c)
    return b - M @ x, x


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-7)])
def test_every_size_and_layout(instruction_set, dtype, tolerance):
    for size in [*range(1, 19), 33]:
        rows = size + [0, 1, 6, 300][size % 4]
        stored = randn(3, size, rows).mT if size % 3 else randn(3, rows, size)
        given = stored, positive(3, 1, 1), randn(3, rows, 2), randn(size, 2)
        M, ridge, b, c = (part.to(dtype) for part in given)
        factors = small_solves.factor(M, ridge, 0.0)[:2]
        expected = block_solution(M.double(), ridge.double(), b.double(), c.double())
        for precise in (False, True):
            solved = small_solves.solve(M, ridge, factors, b, c, precise, skips_r=False)
            for ours, theirs in zip(solved, expected, strict=True):
                assert_near(ours, theirs, tolerance)
        r = small_solves.solve(M, ridge, factors, None, c, False, skips_r=False)[0]
        assert_near(
            r, block_solution(M.double(), ridge.double(), 0 * expected[0], c.double())[0], tolerance
        )


def test_condition_is_that_of_unit_columns(instruction_set):
    M = with_condition(40, 7, 1e3) * positive(7) ** 9
    values = torch.linalg.svdvals(M / M.norm(dim=0))
    assert_near(small_solves.factor(M, None, 0.0)[1], [[values.pow(-2).mean().sqrt()]], 1e-8)


@pytest.mark.parametrize("column", [0.0, torch.nan, torch.inf, 1e200, randn(9, 3)[:, 1]], ids=str)
def test_gives_up_what_it_cannot_trust(instruction_set, column):
    M = randn(9, 3).repeat(2, 1, 1)
    M[0, :, 0] = column
    assert small_solves.factor(M, None, 0.0) is None


def test_nan_stays_in_its_member(instruction_set):
    M, b = randn(2, 5, 3), randn(2, 5, 1)
    b[0, 0] = torch.nan
    r, x = small_solves.solve(M, None, small_solves.factor(M, None, 0.0)[:2], b, None, True, False)
    assert x[0].isnan().all()
    assert_near(r[1], block_solution(M[1], 0, b[1], 0)[0])


def test_threads_do_not_change_the_result(monkeypatch):
    A, b = randn(200, 20, 6).float(), randn(200, 20).float()
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(small_solves.least_squares(A, b, 0.0, 0.0, False))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(
    "wrong",
    [
        {"matrices": np.ones((2, 0, 3))},
        {"b": np.ones((2, 4, 1))},
        {"b": np.ones((2, 5, 1), np.float32)},
        {"x": np.ones((1, 3, 1))},
        {"ridges": np.ones(1)},
        {"inverses": np.ones((2, 3, 3))},
        {"solved": None},
    ],
    ids=lambda wrong: next(iter(wrong)),
)
def test_arrays_that_do_not_fit_are_refused(wrong):
    arrays = {"matrices": np.ones((2, 5, 3)), "b": np.ones((2, 5, 1)), "solved": np.ones(2, bool)}
    numbers = dict.fromkeys(["transposed", "ridge", "cutoff", "precise", "threads"], 0)
    with pytest.raises(ValueError, match=next(iter(wrong))):
        _cpu.solve(**on_native._ABSENT | arrays | numbers | wrong, instruction_set="portable")
