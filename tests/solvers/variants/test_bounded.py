import math

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear, nnls

from tests.solvers.problems import (
    assert_derivatives,
    assert_near,
    low_rank,
    pinv,
    positive,
    randn,
    with_condition,
)
from torchls.errors import InputError, NonFiniteError, ShapeError
from torchls.kernels import active_set
from torchls.solvers import bounded_lstsq

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.ConvergenceWarning")

A, b = randn(12, 5), randn(12)
MATRICES = {
    "tall": lambda seed: randn(20, 6, seed=seed),
    "positive": lambda seed: positive(20, 6, seed=seed),
    "wide": lambda seed: randn(5, 9, seed=seed),
    "low rank": lambda seed: low_rank(12, 7, 3, seed),
    "repeats and zeros": lambda seed: (
        randn(9, 3, seed=seed)[:, [0, 1, 0, 2, 1]] * torch.tensor([1, 1, -1, 0, 2])
    ),
    "integers": lambda seed: randn(6, 6, seed=seed).round(),
    "graded": lambda seed: randn(20, 6, seed=seed) * torch.logspace(-3, 3, 6),
    "ill-conditioned": lambda seed: with_condition(20, 6, 1e7, seed),
}


@pytest.fixture(params=["native", "torch"])
def backend(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setattr(active_set, "suits", lambda matrices: False)


def batch_of(kind, count=12):
    matrices = torch.stack([MATRICES[kind](seed) for seed in range(count)])
    return matrices, randn(count, matrices.shape[1]).round(decimals=1)


def misfit(A, b, x):
    return ((A @ x.double().unsqueeze(-1)).squeeze(-1) - b).norm(dim=-1)


def by_nnls(matrices, targets):
    pairs = zip(matrices.numpy(), targets.numpy(), strict=True)
    return torch.tensor(np.array([nnls(*pair)[0] for pair in pairs]))


@pytest.mark.parametrize("kind", MATRICES)
def test_matches_nnls(kind, backend):
    matrices, targets = batch_of(kind)
    fit = bounded_lstsq(matrices, targets)
    assert fit.converged.all() and (fit.solution >= 0).all()
    if kind == "low rank":  # nnls would fit rounding noise, with coefficients of 1e15
        U, S, Vh = torch.linalg.svd(matrices, full_matrices=False)
        matrices, targets = S[:, :3, None] * Vh[:, :3], (targets[:, None] @ U[..., :3])[:, 0]
    expected = by_nnls(matrices, targets)
    theirs = misfit(matrices, targets, expected)
    torch.testing.assert_close(misfit(matrices, targets, fit.solution), theirs, rtol=0, atol=1e-8)
    if kind in ("tall", "positive", "graded"):
        torch.testing.assert_close(fit.solution, expected, rtol=1e-10, atol=0)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matches_lsq_linear(kind, dtype, backend):
    matrices, targets = batch_of(kind, 6)
    lower = (randn(6, matrices.shape[-1]) / 4 - 0.2).float().double()
    upper = (lower + positive(*lower.shape) / 3).float().double()
    lower[:, 0], upper[:, 1] = -math.inf, math.inf
    x = bounded_lstsq(matrices.to(dtype), targets.to(dtype), lower, upper).solution
    assert x.dtype == dtype and (x >= lower).all() and (x <= upper).all()
    for *problem, low, high, ours in zip(matrices, targets, lower, upper, x, strict=True):
        theirs = lsq_linear(*problem, (low, high), method="bvls", tol=1e-14, max_iter=99).x
        slack = 1e-11 if dtype == torch.float64 else 1e-5
        assert misfit(*problem, ours) <= misfit(*problem, torch.tensor(theirs)) + slack


def test_float32_noise_is_not_taken_for_rank(backend):
    matrices, targets = batch_of("low rank")
    x = bounded_lstsq(matrices.float(), targets.float()).solution
    exact = bounded_lstsq(matrices, targets).solution
    assert_near(misfit(matrices, targets, x), misfit(matrices, targets, exact), 1e-4)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e9])
def test_an_exact_fit_is_found_to_the_digits_that_qr_gives(condition, backend):
    matrix, x = with_condition(30, 8, condition), randn(8).clamp_min(0)
    assert_near(bounded_lstsq(matrix, matrix @ x).solution, x, 1e-14 * condition)


@pytest.mark.parametrize("matrix", [A, low_rank(12, 5, 2), randn(12, 30)])
def test_without_bounds_it_is_lstsq(matrix, backend):
    assert_near(bounded_lstsq(matrix, b, None).solution, pinv(matrix) @ b)


@pytest.mark.parametrize("shape", [(12, 5), (4, 9)], ids=str)
def test_ridge_and_weights_are_more_rows_and_scaled_rows(shape, backend):
    matrix, target, weights = randn(*shape), randn(shape[0]), randn(shape[0], seed=1).abs()
    weights[0], ridges = 0, torch.tensor([0.01, 3.0], dtype=torch.float64)
    fit = bounded_lstsq(matrix, target, ridge=ridges, weights=weights)
    for ridge, ours in zip(ridges, fit.solution, strict=True):
        stack = torch.cat(
            [weights.sqrt()[:, None] * matrix, ridge.sqrt() * torch.eye(shape[1]).double()]
        )
        assert_near(ours, nnls(stack, np.r_[weights.sqrt() * target, np.zeros(shape[1])])[0])


def test_batches_columns_and_bounds_broadcast(backend):
    matrices, targets, upper = randn(2, 1, 12, 4), randn(3, 12, 5), positive(3, 1, 5) / 9
    fit = bounded_lstsq(matrices, targets, -positive(4) / 9, upper)
    assert (fit.solution.shape, fit.converged.shape, fit.steps.shape) == (
        (2, 3, 4, 5),
        (2, 3),
        (2, 3),
    )
    bounds = -positive(4) / 9, upper[2, 0, 3].expand(4)
    assert_near(
        fit.solution[1, 2, :, 3], lsq_linear(matrices[1, 0], targets[2, :, 3], bounds, "bvls").x
    )


def test_equal_bounds_fix_a_coefficient(backend):
    lower, upper = torch.full((5,), -math.inf), torch.full((5,), math.inf)
    lower[0] = upper[0] = 2
    x = bounded_lstsq(A, b, lower, upper).solution
    assert x[0] == 2
    assert_near(x[1:], pinv(A[:, 1:]) @ (b - 2 * A[:, 0]))


@pytest.mark.parametrize(
    ("dtype", "of_A", "of_b"),
    [(torch.float32, 1e-9, 1e-36), (torch.float32, 1e30, 1e30), (torch.float64, 1e-170, 1e-280)],
)
def test_extreme_scales(dtype, of_A, of_b, backend):
    x = bounded_lstsq((of_A * A).to(dtype), (of_b * b).to(dtype)).solution
    assert_near(x.double() * (of_A / of_b), nnls(A, b)[0], 1e-5)


def test_the_native_search_is_sure_of_ordinary_problems():
    matrices, targets = batch_of("positive", 40)
    lower, ridges = torch.zeros(40, 6).double(), torch.zeros(40).double()
    x, is_sure, _ = active_set.search(
        matrices, torch.arange(40), targets, ridges, lower, lower + math.inf
    )
    assert is_sure.all()
    assert_near(x, by_nnls(matrices, targets), 1e-13)
    with pytest.raises(ValueError, match="out of range"):
        active_set.search(matrices, torch.arange(40) + 1, targets, ridges, lower, lower)


@pytest.mark.parametrize("shape", [(2, 9, 5), (2, 3, 6)], ids=str)
def test_derivatives(shape):
    def solve(A, b, lower, upper, ridge, weights):
        return bounded_lstsq(A, b, lower, upper, ridge=ridge, weights=weights).solution

    bounds = -positive(shape[-1]) / 9, positive(shape[-1], seed=1) / 4
    inputs = randn(*shape), randn(shape[1], 4), *bounds, positive(), positive(shape[1])
    x = solve(*inputs).mT
    assert all(
        held.any() for held in (x == bounds[0], x == bounds[1], (x > bounds[0]) & (x < bounds[1]))
    )
    assert_derivatives(solve, *inputs)


def test_torch_func():
    targets = randn(3, 12)
    jacobians = torch.vmap(torch.func.jacrev(lambda b: bounded_lstsq(A, b).solution))(targets)
    for target, jacobian in zip(targets, jacobians, strict=True):
        free = torch.tensor(nnls(A, target)[0] > 0)
        assert_near(jacobian, pinv(A * free))


def test_a_solution_held_everywhere_has_gradient_zero():
    matrix = positive(12, 5).requires_grad_()
    bounded_lstsq(matrix, -positive(12)).solution.sum().backward()
    assert not matrix.grad.any()


@pytest.mark.parametrize("shape", [(0, 12, 5), (0, 5), (12, 0)], ids=str)
def test_empty_problems(shape):
    x = bounded_lstsq(torch.ones(shape), torch.ones(shape[:-1]), 1.0).solution
    assert torch.equal(x, torch.ones(*shape[:-2], shape[-1]))


def test_another_device():
    x = bounded_lstsq(A.to("meta"), b.to("meta"), upper=torch.tensor(1.0)).solution
    assert (x.device.type, x.shape) == ("meta", (5,))


def test_unchecked_nan_stays_in_its_member(backend):
    x = bounded_lstsq(torch.stack([A, A * math.nan]), b, check=False).solution
    assert_near(x[0], nnls(A, b)[0])
    assert x[1].isnan().all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((A, b, 0, -1), InputError, "lower is 0 unless given"),
        ((A, b, math.nan), InputError, "NaN"),
        ((A, b, math.inf), InputError, "no number"),
        ((A, b, torch.zeros(4)), ShapeError, "lower must have"),
        ((A, b, torch.zeros(2, 5), torch.ones(3, 5)), ShapeError, "do not broadcast"),
        ((A, b, [0] * 5), InputError, "lower must be a tensor"),
        ((A / 0, b), NonFiniteError, "A holds"),
        ((A.to_sparse(), b), InputError, "dense"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        bounded_lstsq(*arguments)
