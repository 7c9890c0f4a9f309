"""Iterations that begin at a guess."""

import pytest
import torch

from tests.solvers.problems import (
    assert_near,
    low_rank,
    pinv,
    positive,
    randn,
    with_condition,
)
from torchls import lstsq
from torchls.errors import InputError, NonFiniteError, ShapeError
from torchls.solvers import descent_lstsq

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.ConvergenceWarning")

A, b = with_condition(600, 20, 2), randn(600)
SOLVERS = {
    "sparse": lambda A, b, **options: lstsq(A.to_sparse(), b, **options),
    "lsqr": lambda A, b, **options: lstsq(A, b, "lsqr", **options),
    "sketch": lambda A, b, **options: lstsq(A, b, "sketch", **options),
    "gradient": descent_lstsq,
    "projected": lambda A, b, **options: descent_lstsq(
        A, b, method="projected", radius=1e3, **options
    ),
}
solvers = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@solvers
@pytest.mark.parametrize("options", [{}, {"ridge": 0.1, "weights": positive(600)}])
def test_a_good_start_saves_steps_and_a_bad_one_does_no_harm(solve, options):
    exact = lstsq(A, b, **options).solution
    starts = exact, exact + 1e-5 * randn(20), None, 100 * randn(20)
    fits = [solve(A, b, start=start, tolerance=1e-10, **options) for start in starts]
    assert fits[0].steps <= 1 < fits[1].steps < fits[2].steps
    for fit in fits:
        assert fit.converged
        assert_near(fit.solution, exact, 1e-7)


@pytest.mark.parametrize("solver", ["sparse", "sketch", "gradient"])
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_a_wide_problem(solver, ridge):
    exact = lstsq(A.mT, b[:20], ridge=ridge).solution
    cold, warm = (SOLVERS[solver](A.mT, b[:20], ridge=ridge, start=x) for x in (None, exact))
    assert_near(warm.solution, exact, 1e-8)
    assert warm.steps <= (cold.steps if solver == "sketch" else 1)


@pytest.mark.parametrize("solver", ["lsqr", "sketch", "gradient"])
def test_what_the_matrix_maps_to_zero_stays(solver):
    deficient, start = low_rank(600, 4, 2), randn(4)
    null = start - pinv(deficient) @ deficient @ start
    shortest = pinv(deficient) @ b
    fit = SOLVERS[solver](deficient, b, start=shortest / 2 + null)
    assert_near(fit.solution, shortest + null, 1e-8)


@solvers
def test_batches_columns_and_a_zero_target(solve):
    targets = randn(3, 600, 2) * torch.tensor([1.0, 0.0])
    exact = pinv(A) @ targets
    for start in (randn(20), randn(20, 2), exact):
        assert_near(solve(A, targets, start=start).solution, exact, 1e-8)


@pytest.mark.parametrize("shape", [(5, 2), (2, 3)], ids=str)
def test_derivatives_do_not_depend_on_the_start(shape):
    start = randn(shape[1]).requires_grad_()

    def solve(A, b):
        return lstsq(A, b, "lsqr", ridge=0.3, start=start).solution

    matrix, targets = randn(*shape), randn(4, shape[0])
    ours, direct = (
        torch.func.grad(lambda A, f=f: f(A, targets[0]).sin().sum())(matrix)
        for f in (solve, lambda A, b: lstsq(A, b, ridge=0.3).solution)
    )
    assert_near(ours, direct)
    assert not solve(matrix, targets[0]).requires_grad
    assert_near(
        torch.vmap(solve, (None, 0))(matrix, targets).mT,
        lstsq(matrix, targets.mT, ridge=0.3).solution,
    )


@pytest.mark.parametrize("solver", ["lsqr", "gradient"])
def test_refusals(solver):
    for error, start in [(ShapeError, b), (NonFiniteError, randn(20) / 0), (InputError, [0] * 20)]:
        with pytest.raises(error, match="start"):
            SOLVERS[solver](A, b, start=start)
    with pytest.raises(InputError, match="start does not apply"):
        lstsq(A, b, start=randn(20))
