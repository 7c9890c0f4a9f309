"""Iterations on columns of very different lengths, in float32."""

import warnings

import pytest
import torch

from tests.solvers.problems import assert_near, randn
from torchls import lstsq
from torchls.errors import ConvergenceWarning
from torchls.solvers import LinearOperator, descent_lstsq
from torchls.solvers._methods import scaling

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.ConvergenceWarning")


def sparse_values(*shape):
    return (randn(*shape) * (randn(*shape, seed=1) > 0.5)).float()


def scaled(A, columns, factor):
    return A.index_copy(1, torch.tensor(columns), A[:, columns] * factor)


TALL = sparse_values(600, 20)
WIDE = torch.column_stack([randn(10).float(), sparse_values(10, 300)])
REPEATED = torch.column_stack([TALL, 2 * TALL[:, 1]])
EASY = {
    "long": scaled(TALL, [0], 1e6),
    "short": scaled(TALL, [0], 1e-6),
    "graded": TALL * torch.logspace(-6, 6, 20),
    "long beside a repeat": scaled(REPEATED, [0], 1e6),
    "a long repeat": scaled(REPEATED, [1, 20], 2.0**20),
    "long beside zeros": scaled(scaled(TALL, [3], 0), [0], 1e6),
    "wide, short": scaled(WIDE, [0], 1e-6),
}
HARD = {
    "repeats of both sizes": scaled(torch.column_stack([REPEATED, TALL[:, 0]]), [1, 20], 2.0**20),
    "wide, long": scaled(WIDE, [0], 1e8),
}
SOLVERS = {
    "sparse": lambda A, b, **options: lstsq(A.to_sparse(), b, **options),
    "operator": lambda A, b, **options: lstsq(
        LinearOperator(lambda x: A @ x, lambda y: A.mT @ y, A.shape), b, **options
    ),
    "dense": lambda A, b, **options: lstsq(A, b, "lsqr", **options),
    "unchecked": lambda A, b, **options: lstsq(A, b, "lsqr", check=False, max_steps=20, **options),
    "sketch": lambda A, b, **options: lstsq(A, b, "sketch", **options),
    "descent": lambda A, b, **options: descent_lstsq(A, b, max_steps=60, **options),
}


def target(A):
    units = A / A.norm(dim=0).clamp_min(1e-30)
    return 20 * units @ randn(A.shape[1]).float() + 0.1 * randn(len(A), seed=2).float()


def assert_solves(fit, A, b, ridge=0.0, tolerance=3e-4):
    """The coefficients are the direct solver's, and so are the fitted values."""
    exact = lstsq(A.double(), b.double(), ridge=ridge).solution
    assert_near(fit.solution, exact, tolerance)
    assert_near(A.double() @ fit.solution.double(), A.double() @ exact, tolerance)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("name", "ridge"), [*((name, 0.0) for name in EASY), ("long beside a repeat", 0.01)]
)
def test_the_shortest_solution_whatever_the_units(solver, name, ridge):
    A = EASY[name]
    fit = SOLVERS[solver](A, target(A), ridge=ridge)
    assert fit.converged and fit.steps > 0
    assert_solves(fit, A, target(A), ridge)


def test_one_long_column_leaves_only_the_noise():
    A = scaled(sparse_values(2000, 20), [0], 1e6)
    fit = lstsq(A.to_sparse(), b := target(A))
    assert fit.converged
    assert (A @ fit.solution - b).square().mean().sqrt() == pytest.approx(0.1, abs=0.005)


@pytest.mark.parametrize("solver", ["sparse", "operator", "dense", "sketch"])
@pytest.mark.parametrize("name", HARD)
def test_dependent_columns_of_very_different_lengths(solver, name):
    A = HARD[name]
    fit = SOLVERS[solver](A, target(A))
    assert fit.converged
    assert_solves(fit, A, target(A))


@pytest.mark.parametrize("name", HARD)
def test_too_large_to_factor(name, monkeypatch):
    monkeypatch.setattr(scaling, "_MOST_ENTRIES", 0)
    A, b = HARD[name], target(HARD[name])
    with pytest.warns(ConvergenceWarning, match="may not be the shortest"):
        fit = lstsq(A.to_sparse(), b)
    assert not fit.converged
    assert_near(A @ fit.solution, A @ lstsq(A, b).solution, 1e-4)
    fit = lstsq(A.to_sparse(), b, ridge=0.01)
    assert fit.converged
    assert_solves(fit, A, b, 0.01)


@pytest.mark.parametrize(
    "solve",
    [
        SOLVERS["unchecked"],
        SOLVERS["descent"],
        lambda A, b: lstsq(A, b, "sketch", check=False, max_steps=10),
        lambda A, b: lstsq(A.to_sparse(), b, tolerance=1e-5),
        lambda A, b: descent_lstsq(A, b, method="projected", radius=1e9, max_steps=20),
    ],
)
@pytest.mark.parametrize("A", [EASY["long"], *HARD.values()], ids=["long", *HARD])
def test_converged_is_never_claimed_for_a_wrong_answer(solve, A):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = solve(A, target(A))
    fitted = A @ lstsq(A, target(A)).solution
    assert not fit.converged or torch.dist(A @ fit.solution, fitted) < 1e-3 * fitted.norm()


@pytest.mark.parametrize("name", ["long beside a repeat", "graded", "wide, long"])
def test_gradients_on_uneven_columns(name):
    A = (EASY | HARD)[name]
    gradients = []
    for matrix in (A.to_sparse(), A.double()):
        b, weights = target(A).requires_grad_(), torch.linspace(1, 2, len(A)).requires_grad_()
        (lstsq(matrix, b, weights=weights).solution * A.norm(dim=0)).sin().sum().backward()
        gradients.append(b.grad)
    assert_near(*gradients, 1e-3)


def test_batch_members_are_scaled_apart():
    A = torch.stack([TALL, EASY["long"], EASY["graded"]])
    fit = lstsq(A, target(TALL), "lsqr")
    assert fit.converged.all()
    sizes = A.norm(dim=-2)
    assert_near(fit.solution * sizes, lstsq(A.double(), target(TALL)).solution * sizes, 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_tiny_data_does_not_underflow(solver):
    fit = SOLVERS[solver](1e-9 * TALL, 1e-36 * target(TALL))
    assert fit.converged
    assert_near(1e27 * fit.solution, lstsq(TALL, target(TALL)).solution, 1e-4)
