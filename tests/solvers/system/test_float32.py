"""float32 problems against float64 solutions of the same stored numbers, native and in torch."""

import pytest
import torch

from tests.solvers.problems import DIRECT, assert_near, low_rank, pinv, randn, with_condition
from torchls import lstsq, solvers
from torchls.errors import RankError

pytestmark = pytest.mark.usefixtures("small_solves")


def by_stacking(A, b, ridge):
    """The ridge solution by a float64 SVD."""
    size = A.shape[-1]
    stacked = torch.cat([A.double(), ridge**0.5 * torch.eye(size, dtype=torch.float64)])
    return torch.linalg.pinv(stacked, rtol=0)[:, : len(A)] @ b.double()


def years(count):
    t = torch.linspace(2000, 2024, count, dtype=torch.float64)
    A, b = torch.stack([t**0, t, t**2], -1), 0.05 * (t - 2012) ** 2 + 0.1 * randn(count)
    return A.float(), b.float()


def rms(A, x, b):
    return (A.double() @ x.double() - b).square().mean().sqrt()


@pytest.mark.parametrize("method", ["cholesky", "qr"])
@pytest.mark.parametrize("check", [False, True])
@pytest.mark.parametrize(("noise", "ridge"), [(0.02, 1.0), (1e-4, 1e-3), (0.0, 1e-4)])
@pytest.mark.parametrize("shape", [(60, 120), (120, 30)], ids=str)
def test_a_positive_ridge_solves_correlated_features(method, check, noise, ridge, shape):
    A = (randn(1, shape[1]).relu() + noise * randn(*shape)).float()
    b = randn(shape[0]).float()
    solution = lstsq(A, b, method, ridge, check=check).solution
    assert_near(solution, by_stacking(A, b, ridge), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(12, 5, 2), (5, 12, 2), (4, 3, 0)], ids=str)
def test_a_vanishing_ridge_still_fits(dtype, shape):
    rows, columns, rank = shape
    A = (30 * randn(rows, rank)).round() @ (30 * randn(rank, columns)).round()
    A, b = A.to(dtype), randn(rows).to(dtype)
    solution = lstsq(A, b, "cholesky", 1e-20, check=False).solution
    assert_near(A @ solution, A.double() @ pinv(A.double()) @ b.double(), 1e-2)


def test_a_ridge_of_zero_is_still_refused():
    A, b, ridge = low_rank(8, 4, 3).float(), randn(8).float(), torch.tensor([1.0, 0.0])
    solution = lstsq(A, b, "cholesky", ridge, check=False).solution
    assert solution[0].isfinite().all() and solution[1].isnan().all()
    with pytest.raises(RankError, match="batch index 1"):
        lstsq(A, b, "cholesky", ridge)


YEAR_FITS = {
    **{name: lambda A, b, name=name: lstsq(A, b, name).solution for name in ("auto", "cod", "svd")},
    "in a batch": lambda A, b: lstsq(torch.stack([A, 0 * A]), b).solution[0],
    "weighted": lambda A, b: lstsq(A, b, weights=torch.full_like(b, 0.3)).solution,
    "generalized": lambda A, b: solvers.generalized_lstsq(A, b, 3 * torch.eye(len(b))).solution,
    "basic": lambda A, b: solvers.basic_lstsq(A, b).solution,
    "path": lambda A, b: solvers.ridge_path(A, b, [0.0]).solutions[0],
}


@pytest.mark.parametrize("name", YEAR_FITS)
@pytest.mark.parametrize("count", [25, 300])
def test_nearly_parallel_columns_are_kept(name, count):
    A, b = years(count)
    assert rms(A, YEAR_FITS[name](A, b), b) < 0.15


def test_the_answer_is_that_of_float64_rounded():
    A, b = years(25)
    fit, exact = lstsq(A, b), lstsq(A.double(), b.double()).solution
    assert fit.rank == 3 and fit.solution.dtype == torch.float32
    assert_near(fit.solution / exact, torch.ones(3), 1e-7)


@pytest.mark.parametrize("method", ["auto", "cod", "svd"])
def test_dependent_columns_are_still_found(method):
    X, (A, b) = randn(25, 3).float(), years(25)
    shares = X.softmax(-1)
    for matrix, rank in [
        (torch.column_stack([A, A[:, 1]]), 3),
        (torch.column_stack([A, 0.1 * A[:, 2]]), 3),
        (torch.column_stack([X, 0.3 * X[:, 0] - 7 * X[:, 1] + X[:, 2]]), 3),
        (torch.column_stack([shares, torch.ones(25)]), 3),
        (randn(25, 10).float() @ randn(10, 60).float(), 10),
    ]:
        fit = lstsq(matrix, b, method)
        assert fit.rank == rank
        independent = lstsq(matrix[:, :rank].double(), b).solution
        assert rms(matrix, fit.solution, b) < rms(matrix[:, :rank], independent, b) + 0.05
    assert lstsq(randn(150, 120).float() @ randn(120, 150).float(), randn(150).float()).rank == 120


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("shape", [(20, 4), (4, 20)], ids=str)
@pytest.mark.parametrize(
    ("dtype", "of_A", "of_b"),
    [
        (torch.float32, 3e-9, 1e-36),
        (torch.float32, 1e8, 1e36),
        (torch.float64, 1e-70, 1e-290),
        (torch.float64, 1e70, 1e290),
    ],
)
def test_products_of_a_and_b_stay_in_range(method, shape, dtype, of_A, of_b):
    A, b = with_condition(*shape, 5), randn(shape[0], 2)
    scales = torch.tensor([of_b, 1], dtype=torch.float64)
    solution = lstsq((of_A * A).to(dtype), (scales * b).to(dtype), method).solution
    assert_near(solution * (of_A / scales), pinv(A) @ b, 100 * torch.finfo(dtype).eps)


def test_a_tiny_gradient_does_not_underflow():
    A, b = 1e-9 * randn(4, 20), randn(4).float().requires_grad_()
    (gradient,) = torch.autograd.grad(1e-36 * lstsq(A.float(), b).solution.sum(), b)
    assert_near(gradient, 1e-36 * pinv(A).sum(0), 1e-5)
