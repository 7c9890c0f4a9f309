"""LSQR on sparse and matrix-free problems, and the descent methods."""

import pytest
import scipy.optimize
import scipy.sparse
import torch

from tests.solvers.problems import (
    assert_derivatives,
    assert_near,
    covariance,
    low_rank,
    pinv,
    positive,
    randn,
    ridge_formula,
    with_condition,
)
from torchls import errors, lstsq
from torchls.solvers import LinearOperator, descent_lstsq

pytestmark = [
    pytest.mark.filterwarnings("error::torchls.errors.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Sparse CS. tensor support"),
]

A, b = with_condition(40, 4, 3), randn(40)
FORMS = {
    "coo": torch.Tensor.to_sparse,
    "csr": torch.Tensor.to_sparse_csr,
    "csc": torch.Tensor.to_sparse_csc,
    "operator": lambda A: LinearOperator(lambda x: A @ x, lambda y: A.mT @ y, A.shape),
}
METHODS = {"gradient": {}, "momentum": {"momentum": 0.3}, "greedy": {}, "projected": {"radius": 99}}


def sparse_values(*shape):
    return randn(*shape) * (randn(*shape, seed=1) > -0.3)


@pytest.mark.parametrize("form", [*FORMS.values(), scipy.sparse.csr_array])
@pytest.mark.parametrize("shape", [(20, 6), (6, 20)], ids=str)
def test_lsqr_takes_sparse_and_matrix_free(form, shape):
    dense, targets, weights = sparse_values(*shape), randn(3, shape[0], 2), positive(shape[0])
    fit = lstsq(form(dense), targets)
    assert_near(fit.solution, pinv(dense) @ targets)
    assert fit.converged.all()
    assert (fit.steps > 0).all()
    fit = lstsq(form(dense), targets, ridge=0.5, weights=weights)
    assert_near(fit.solution, ridge_formula(dense, targets, 0.5, weights))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)], ids=str)
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_gradients_reach_an_operator(form, shape, ridge):
    dense = sparse_values(*shape).requires_grad_()
    target, weights = randn(shape[0]).requires_grad_(), positive(shape[0]).requires_grad_()
    ours, theirs = (
        torch.autograd.grad(
            lstsq(matrix, target, ridge=ridge, weights=weights).solution.sin().sum(),
            (dense, target, weights),
        )
        for matrix in (FORMS[form](dense), dense)
    )
    stored = dense != 0
    assert_near(ours[0].to_dense() * stored, theirs[0] * stored)
    assert_near(torch.cat(ours[1:]), torch.cat(theirs[1:]))


def test_torch_func_passes_through_a_sparse_solve():
    sparse = A.to_sparse()
    assert_near(torch.func.jacrev(lambda b: lstsq(sparse, b).solution)(b), pinv(A))


def test_lsqr_reports_that_it_stopped_early():
    with pytest.warns(errors.ConvergenceWarning, match="in 2 steps"):
        fit = lstsq(A, b, method="lsqr", max_steps=2)
    assert (fit.converged, fit.steps) == (False, 2)


@pytest.mark.parametrize(
    ("matrix", "options", "error"),
    [
        (A.to_sparse(), {"method": "qr"}, errors.InputError),
        (A.to_sparse(), {"ridge": positive(2)}, errors.ShapeError),
        (A[None].to_sparse(), {}, errors.ShapeError),
        ((A / 0).to_sparse(), {}, errors.NonFiniteError),
        (FORMS["operator"](A / 0), {}, errors.NonFiniteError),
        (LinearOperator(lambda x: x, lambda y: y, (40, 4)), {}, errors.ShapeError),
    ],
)
def test_bad_operators(matrix, options, error):
    with pytest.raises(error):
        lstsq(matrix, b, **options)


@pytest.mark.parametrize("method", METHODS)
def test_descent_converges(method):
    As, targets, weights = torch.stack([A, 2 * A]), randn(40, 2), positive(40)
    fit = descent_lstsq(As, targets, method=method, ridge=0.1, weights=weights, **METHODS[method])
    assert_near(fit.solution, ridge_formula(As, targets, 0.1, weights), 1e-8)
    assert fit.converged.tolist() == [True, True]


def test_gradient_descent_finds_the_shortest_solution():
    deficient = low_rank(40, 4, 2)
    assert_near(descent_lstsq(deficient, b).solution, pinv(deficient) @ b, 1e-8)


def test_covariance_and_linear_term():
    C, c = covariance(40), randn(4)
    weighted = A.mT @ C.inverse()
    expected = torch.linalg.solve(weighted @ A, weighted @ b - c)
    assert_near(descent_lstsq(A, b, covariance=C, c=c).solution, expected, 1e-8)


def test_metric_of_the_gram_matrix_takes_one_step():
    fit = descent_lstsq(A, b, metric=A.mT @ A, step_size=1.0)
    assert fit.steps == 1
    assert_near(fit.solution, pinv(A) @ b)


@pytest.mark.parametrize("iterate", ["last", "best", "average", "weighted"])
def test_momentum_follows_torch_sgd(iterate):
    x = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer, path = torch.optim.SGD([x], lr=1.5, momentum=0.8), []
    for _ in range(6):
        x.grad = A.mT @ (A @ x.detach() - b)
        optimizer.step()
        path.append(x.detach().clone())
    path, counts = torch.stack(path), torch.arange(1.0, 7).double()
    expected = {
        "last": path[-1],
        "best": path[(path @ A.mT - b).norm(dim=-1).argmin()],
        "average": path.mean(0),
        "weighted": counts @ path / counts.sum(),
    }
    with pytest.warns(errors.ConvergenceWarning):
        fit = descent_lstsq(
            A, b, method="momentum", step_size=1.5, momentum=0.8, max_steps=6, iterate=iterate
        )
    assert not fit.converged
    assert_near(fit.solution, expected[iterate])


def test_minibatch():
    def run(**options):
        return descent_lstsq(A, b, method="minibatch", **options).solution

    assert_near(run(batch_size=8), pinv(A) @ b, 2e-2)
    short = {"max_steps": 5, "iterate": "last", "check": False}
    assert not torch.equal(run(batch_size=8, **short), run(batch_size=8, seed=1, **short))
    full = descent_lstsq(A, b, step_size=0.5, **short).solution
    assert_near(run(batch_size=40, step_size=20, **short), full)


def test_projected_is_ridge_at_the_radius():
    def ridge_solution(ridge):
        return ridge_formula(A, b, ridge, 1)

    ridge = scipy.optimize.brentq(lambda ridge: ridge_solution(ridge).norm().item() - 0.5, 0, 100)
    fit = descent_lstsq(A, b, method="projected", radius=0.5)
    assert_near(fit.solution, ridge_solution(ridge), 1e-8)


@pytest.mark.parametrize("options", [{}, {"method": "projected", "radius": 0.5}])
def test_descent_derivatives(options):
    def solve(A, b, ridge):
        return descent_lstsq(A, b, ridge=ridge, tolerance=1e-14, **options).solution

    assert_derivatives(solve, A, torch.column_stack([b, b / 100]), positive())


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"step_size": 0}, errors.InputError),
        ({"method": "momentum", "momentum": 1}, errors.InputError),
        ({"method": "projected"}, errors.InputError),
        ({"method": "projected", "radius": 0}, errors.InputError),
        ({"batch_size": 4}, errors.InputError),
        ({"iterate": "first"}, errors.InputError),
        ({"metric": -torch.eye(4)}, errors.NotPositiveDefiniteError),
        ({"step_size": 1e9}, errors.DivergenceError),
    ],
)
def test_descent_refusals(options, error):
    with pytest.raises(error):
        descent_lstsq(A, b, **options)
