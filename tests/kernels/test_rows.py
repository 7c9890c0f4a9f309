import dataclasses

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.kernels.row_problems import KINDS, WEIGHTS, clone, dense_solution, enrich, make, stacked
from torchls._core.gram import gram
from torchls.kernels.rows import solve_rows, solver_class

LENGTHS = [0, 1, 2, 15, 16, 17, 0, 47, 48, 49, 130, 5]
TOLERANCES = {torch.float32: 3e-4, torch.float64: 1e-9}


def assert_solves(backend, rows, problem, unknowns):
    expected, expected_errors = dense_solution(rows, problem, unknowns)
    errors = solve_rows(backend, rows, problem, unknowns)
    tolerance = TOLERANCES[problem.fixed.dtype]
    np.testing.assert_allclose(stacked(unknowns), expected, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(errors, expected_errors, rtol=tolerance, atol=10 * tolerance)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("cg_steps", [0, 1, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_matches_the_dense_formula_at_any_rank(backend, kind, cg_steps, dtype):
    for rank in [1, 2, 7, 32, 33, 64, 100]:
        assert_solves(backend, *make(kind, rank, LENGTHS, dtype, cg_steps=cg_steps))


@pytest.mark.parametrize("cg_steps", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_centers(backend, kind, cg_steps):
    every = [*WEIGHTS, "centers"]
    for extra in every:
        assert_solves(backend, *enrich(*make(kind, 7, LENGTHS, cg_steps=cg_steps), [extra]))
    long = make(kind, 32, [*LENGTHS, 700, 300], torch.float32, cg_steps=cg_steps)
    assert_solves(backend, *enrich(*long, every))


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("exact_length", [0, 48])
def test_a_diagonal_gram_matrix_preconditions_cg_and_short_rows_are_exact(
    backend, exact_length, dtype
):
    settings = {"cg_steps": 2, "exact_length": exact_length}
    for rank, extras in [(3, []), (64, WEIGHTS), (70, []), (20, [*WEIGHTS, "centers"])]:
        problem = make("diagonal", rank, [*LENGTHS, 600], dtype, **settings)
        assert_solves(backend, *enrich(*problem, extras))


def test_a_short_row_that_is_singular_in_its_own_form_is_still_solved(backend):
    settings = {"cg_steps": 1, "exact_length": 30, "scale": 1e8}
    rows, problem, unknowns = make("diagonal", 3, [25, 30], torch.float32, **settings)
    expected, _ = dense_solution(rows, problem, unknowns)
    solve_rows(backend, rows, problem, unknowns)
    np.testing.assert_allclose(stacked(unknowns), expected, atol=1e-4)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("kind", KINDS)
def test_nonnegative_factors_match_scipy(backend, kind, dtype):
    for rank, extras in [(1, []), (32, []), (13, [*WEIGHTS, "centers"])]:
        problem = enrich(*make(kind, rank, LENGTHS, dtype, nonnegative=True), extras)
        assert_solves(backend, *problem)
        assert problem[2].factors.min() == 0


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_nonnegative_rows_without_a_penalty_reach_the_least_error(backend, dtype):
    settings = {"penalty": 0.0, "penalty_per_entry": 0.0, "nonnegative": True}
    rows, problem, unknowns = make("plain", 12, [1, 3, 6, 12, 200], dtype, **settings)
    errors = solve_rows(backend, rows, problem, unknowns)
    assert unknowns.factors.min() == 0
    for error, span in zip(errors, map(slice, rows.offsets, rows.offsets[1:]), strict=True):
        targets = (rows.values[span] - problem.shift) * problem.scale
        _, least = scipy.optimize.nnls(problem.fixed[rows.columns[span]].numpy(), targets.numpy())
        assert error == pytest.approx(least**2, abs=1e-3)


@pytest.mark.parametrize("cg_steps", [0, 3])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rank", [12, 64])
def test_rows_too_long_for_the_cache(backend, kind, cg_steps, rank):
    assert_solves(backend, *make(kind, rank, [3, 16_001, 40], cg_steps=cg_steps))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ascending", [True, False])
def test_long_rows_taken_together_through_a_large_table(backend, kind, ascending):
    lengths = [5000, 0, 300, 17, 9000, 2001, 257]
    rows, problem, unknowns = make(kind, 64, lengths, torch.float32, columns=3500, cg_steps=3)
    for columns in rows.columns.split(lengths) if ascending else []:
        columns.copy_(columns.sort().values)
    assert_solves(backend, rows, problem, unknowns)


@pytest.mark.parametrize("cg_steps", [0, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_torch_backend_sums_long_rows_in_pieces(kind, cg_steps):
    rows, problem, unknowns = enrich(*make(kind, 6, LENGTHS, cg_steps=cg_steps), WEIGHTS)
    expected, _ = dense_solution(rows, problem, unknowns)
    solver = solver_class("torch")(rows, torch.device("cpu"), torch.float64, work_bytes=4000)
    solver.solve(problem, unknowns)
    np.testing.assert_allclose(stacked(unknowns), expected, atol=1e-9)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("kind", ["plain", "biased"])
def test_draws_around_the_centers(backend, kind, dtype):
    for rank in [3, 32, 37]:
        extras = WEIGHTS if rank == 37 else []
        rows, problem, unknowns = enrich(*make(kind, rank, LENGTHS, dtype), extras)
        generator = torch.Generator().manual_seed(1)
        centers, noise = torch.randn(2, len(LENGTHS), 1 + rank, generator=generator, dtype=dtype)
        assert_solves(backend, rows, problem, unknowns._replace(centers=centers, noise=noise))


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("kind", ["plain", "biased"])
def test_singular_rows_get_the_minimum_norm_answer(backend, kind, dtype):
    no_penalty = {"penalty": 0.0, "penalty_per_entry": 0.0, "bias_penalty": 0.0}
    rows, problem, unknowns = make(kind, 12, [0, 1, 3, 6, 200, 300], dtype, **no_penalty)
    problem.fixed[:, 5] = problem.fixed[:, 2]  # so that even the long rows are singular
    assert_solves(backend, rows, problem, unknowns)


def test_a_penalty_lost_in_rounding_still_gives_the_answer(backend):
    tiny = {"penalty": 1e-8, "penalty_per_entry": 0.0}
    assert_solves(backend, *make("plain", 20, [1, 4, 9], torch.float32, columns=5000, **tiny))


@pytest.mark.parametrize("kind", KINDS)
def test_cg_past_convergence_stays_at_the_solution(backend, kind):
    rows, problem, unknowns = make(kind, 5, LENGTHS, torch.float32)
    expected, _ = dense_solution(rows, problem, unknowns)
    for _ in range(2):
        solve_rows(backend, rows, dataclasses.replace(problem, cg_steps=200), unknowns)
        np.testing.assert_allclose(stacked(unknowns), expected, atol=1e-4)


@settings(
    max_examples=15,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    kind=st.sampled_from(KINDS),
    rank=st.integers(1, 140),
    lengths=st.lists(st.integers(0, 120), min_size=1, max_size=6),
    cg_steps=st.integers(0, 2),
)
def test_random_shapes(backend, kind, rank, lengths, cg_steps):
    assert_solves(backend, *make(kind, rank, lengths, cg_steps=cg_steps))


@pytest.mark.parametrize("cg_steps", [0, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_native_result_does_not_depend_on_the_thread_count(kind, cg_steps, threads):
    rows, problem, start = make(kind, 24, [90, 3, 700] * 150, torch.float32, cg_steps=cg_steps)
    results = []
    for count in [1, 2, 5]:
        threads(count)
        unknowns = clone(start)
        results.append((solve_rows("native", rows, problem, unknowns), unknowns.factors))
    for result in results[1:]:
        torch.testing.assert_close(result, results[0], rtol=0, atol=0)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("width", [1, 2, 21, 64])
@pytest.mark.parametrize("rows", [5, 256, 400, 8200, 20_000])
def test_gram_does_not_depend_on_the_thread_count(rows, width, dtype, threads):
    generator = torch.Generator().manual_seed(0)
    left = torch.randn(rows, width, generator=generator, dtype=dtype)
    right = torch.randn(rows, max(width, 21), generator=generator, dtype=dtype)
    results = []
    for count in [1, 2, 3]:
        threads(count)
        results.append(gram(left, right))
    assert all(torch.equal(result, results[0]) for result in results)
    torch.testing.assert_close(results[0], left.T @ right, rtol=1e-4, atol=1e-3)
