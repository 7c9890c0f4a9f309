"""What every method of `lstsq` must do. The table of methods drives these tests."""

import pickle
import random

import pytest
import scipy.linalg
import torch
from torch.profiler import profile

from tests.solvers.problems import (
    ANY_RANK,
    DIRECT,
    FULL_RANK_ONLY,
    METHODS,
    assert_near,
    low_rank,
    pinv,
    positive,
    randn,
    ridge_formula,
    with_condition,
    with_singular_values,
)
from torchls import lstsq
from torchls.errors import InputError, NonFiniteError, RankError, ShapeError
from torchls.solvers import factorize

every_method = pytest.mark.parametrize("method", METHODS)
direct_any_rank = pytest.mark.parametrize("method", [name for name in ANY_RANK if name in DIRECT])
tall_and_wide = pytest.mark.parametrize("shape", [(12, 5), (5, 12)], ids=str)


@every_method
@pytest.mark.parametrize("shape", [(30, 6), (6, 6), (6, 30), (1, 1), (1100, 130)], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_matches_scipy(method, shape, dtype, tolerance):
    A, b = with_condition(*shape, 10), randn(shape[0], 2)
    fit = lstsq(A.to(dtype), b.to(dtype), method=method)
    assert_near(fit.solution, scipy.linalg.lstsq(A, b)[0], tolerance)
    assert fit.solution.dtype == dtype
    assert fit.converged
    assert fit.rank == min(shape) or (fit.rank == -1 and method not in DIRECT)


@every_method
def test_worked_example(method):
    A = torch.tensor([[-3.0, -4], [4, 6], [1, 1]], dtype=torch.float64)
    assert_near(9 * lstsq(A, torch.tensor([1, -1, 0]), method=method).solution, [-1, -1])
    assert_near(9 * lstsq(A, torch.eye(3), method=method).solution, [[-11, -10, 16], [7, 8, -11]])


@every_method
@tall_and_wide
def test_ridge_and_weights_for_each_member(method, shape):
    A, b = randn(*shape), randn(shape[0])
    ridges, weights = positive(3, 1), positive(2, shape[0])
    solution = lstsq(A, b, method=method, ridge=ridges, weights=weights).solution
    for i in range(3):
        for j in range(2):
            assert_near(solution[i, j], ridge_formula(A, b, ridges[i, 0], weights[j]))


def test_integer_weights_repeat_rows():
    A, b, counts = randn(6, 3), randn(6), torch.tensor([0, 1, 2, 3, 1, 0])
    repeated = lstsq(A.repeat_interleave(counts, 0), b.repeat_interleave(counts))
    assert_near(lstsq(A, b, weights=counts).solution, repeated.solution)


@pytest.mark.parametrize("method", ANY_RANK)
@pytest.mark.parametrize("shape", [(20, 6, 3), (15, 15, 3), (6, 20, 4), (5, 4, 0)], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_deficient_rank_gets_the_shortest_solution(method, shape, dtype, tolerance):
    A, b = low_rank(*shape), randn(shape[0], 2)
    fit = lstsq(A.to(dtype), b.to(dtype), method=method)
    assert_near(fit.solution, pinv(A) @ b, tolerance)
    assert fit.rank == shape[2] or method not in DIRECT


@pytest.mark.parametrize("method", FULL_RANK_ONLY)
def test_method_refuses_deficient_rank_or_returns_nan_unchecked(method):
    A, b = torch.stack([randn(8, 4), low_rank(8, 4, 3)]), randn(2, 8)
    with pytest.raises(RankError, match="batch index 1"):
        lstsq(A, b, method=method)
    solution = lstsq(A, b, method=method, check=False).solution
    assert_near(solution[0], pinv(A[0]) @ b[0])
    assert solution[1].isnan().all()


@pytest.mark.parametrize("seed", range(20))
def test_any_shape_and_rank_gives_the_pseudo_inverse(seed):
    draw = random.Random(seed)
    n, p = draw.randint(1, 12), draw.randint(1, 12)
    rank = draw.randint(0, min(n, p))
    A = low_rank(n, p, rank, seed) * 10 ** randn(p, seed=seed)
    fit = lstsq(A, torch.eye(n))
    G = fit.solution
    assert fit.rank == rank
    for left, right in [(A @ G @ A, A), (G @ A @ G, G), (A @ G, (A @ G).mT), (G @ A, (G @ A).mT)]:
        assert_near(left, right, 1e-9)


def test_normal_equations_refuse_lauchli_matrix():
    A = torch.cat([torch.ones(1, 3), 1e-8 * torch.eye(3, dtype=torch.float64)])
    x = torch.tensor([1.0, 2, 3], dtype=torch.float64)
    with pytest.raises(RankError):
        lstsq(A, A @ x, method="cholesky")
    assert_near(lstsq(A, A @ x).solution, x)


@tall_and_wide
def test_auto_falls_back_for_each_member(shape):
    members = [randn(*shape), with_condition(*shape, 1e9), low_rank(*shape, 2), torch.zeros(shape)]
    A, b = torch.stack(members).unflatten(0, (2, 2)), randn(2, 2, shape[0])
    fit = lstsq(A, b)
    assert fit.rank.tolist() == [[5, 5], [2, 0]]
    for member, target, solution in zip(
        members, b.flatten(0, 1), fit.solution.flatten(0, 1), strict=True
    ):
        assert_near(solution, pinv(member.double()) @ target, 1e-6)


@pytest.mark.parametrize("method", DIRECT)
def test_badly_scaled_columns_are_independent(method):
    A, b, scales = randn(20, 4), randn(20), torch.tensor([1e-30, 1, 1e30, 1e-8]).double()
    fit = lstsq(A * scales, b, method=method)
    assert fit.rank == 4
    assert_near(fit.solution * scales, pinv(A) @ b)


@direct_any_rank
def test_shortest_solution_is_in_the_callers_units(method):
    base, b = randn(20, 3), randn(20)
    scales = torch.tensor([1e12, 2e12, 1e-12, 3e-12, 1], dtype=torch.float64)
    fit = lstsq(base[:, [0, 0, 1, 1, 2]] * scales, b, method=method)
    shares = torch.tensor([1 / 5, 4 / 5, 1 / 10, 9 / 10, 1], dtype=torch.float64)
    assert fit.rank == 3
    assert_near(fit.solution * scales, (pinv(base) @ b)[[0, 0, 1, 1, 2]] * shares)


@direct_any_rank
def test_wide_matrix_with_badly_scaled_columns(method):
    scales = torch.tensor([1e-20, 1e20, 1e-20, 1, 1e-20], dtype=torch.float64)
    A, b = randn(3, 5) * scales, randn(3)
    fit = lstsq(A, b, method=method)
    assert fit.rank == 3
    assert_near(A @ fit.solution, b)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("method", ANY_RANK)
@tall_and_wide
def test_squares_that_would_overflow(method, scale, shape):
    A, b = randn(*shape), randn(shape[0])
    assert_near(lstsq(A * scale, b * scale, method=method).solution, pinv(A) @ b)


def test_many_rows_of_float32_keep_their_rank_and_show_a_dependency():
    A = with_condition(100_000, 4, 1e3).float()
    assert lstsq(A, A.sum(-1)).rank == 4
    dummies = torch.eye(3)[torch.arange(100_000) % 3]
    assert lstsq(torch.cat([dummies, torch.ones(100_000, 1)], -1) / 3, A[:, 0]).rank == 3


@tall_and_wide
@pytest.mark.parametrize(
    ("limit", "rank"),
    [({"rank": 2}, 2), ({"rcond": 0.05}, 3), ({"norm_ratio": 0.95}, 2), ({"norm_ratio": 1.0}, 5)],
)
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_truncation(shape, limit, rank, ridge):
    A, b = with_singular_values(*shape, [4, 3, 1, 0.1, 0.01]), randn(shape[0])
    U, s, Vh = scipy.linalg.svd(A)
    filtered = (s / (s**2 + ridge) * (b.numpy() @ U[:, :5]))[:rank]
    fit = lstsq(A, b, ridge=ridge, **limit)
    assert fit.rank == rank
    assert_near(fit.solution, filtered @ Vh[:rank])


@pytest.mark.parametrize("method", DIRECT)
def test_rcond_applies_to_unscaled_columns(method):
    A, b = torch.diag(torch.tensor([1, 1e-2, 1e-9])).double(), torch.ones(3)
    if method in FULL_RANK_ONLY:
        with pytest.raises(RankError):
            lstsq(A, b, method=method, rcond=1e-6)
    else:
        assert_near(lstsq(A, b, method=method, rcond=1e-6).solution, [1, 100, 0], 1e-6)


@every_method
@pytest.mark.parametrize(
    ("A_shape", "b_shape", "expected", "batch"),
    [
        ((7, 3), (7,), (3,), ()),
        ((4, 7, 3), (4, 7), (4, 3), (4,)),
        ((4, 7, 3), (7,), (4, 3), (4,)),
        ((4, 7, 3), (7, 2), (4, 3, 2), (4,)),
        ((7, 3), (5, 7, 2), (5, 3, 2), (5,)),
        ((4, 1, 3, 7), (2, 1, 5, 3, 2), (2, 4, 5, 7, 2), (2, 4, 5)),
        ((0, 3), (0,), (3,), ()),
        ((7, 0), (7, 2), (0, 2), ()),
        ((7, 3), (7, 0), (3, 0), ()),
        ((0, 7, 3), (0, 7), (0, 3), (0,)),
        ((7, 3), (0, 7, 1), (0, 3, 1), (0,)),
    ],
)
def test_shapes(method, A_shape, b_shape, expected, batch):
    A, b = randn(*A_shape).requires_grad_(), randn(*b_shape)
    fit = lstsq(A, b, method=method)
    columns = b.unsqueeze(-1) if len(expected) == len(batch) + 1 else b
    assert_near(fit.solution, (pinv(A) @ columns).reshape(expected))
    assert fit.rank.shape == fit.converged.shape == fit.steps.shape == batch
    assert torch.autograd.grad(fit.solution.sum(), A)[0].isfinite().all()


def test_shared_matrix_is_never_expanded():
    A, b = randn(200, 50).requires_grad_(), randn(100, 200, 1)
    with profile(profile_memory=True) as run:
        lstsq(A, b).solution.sum().backward()
    assert max(event.self_cpu_memory_usage for event in run.events()) < 10 * A.nbytes


@pytest.mark.parametrize(
    ("A_dtype", "b_dtype", "expected"),
    [
        (torch.int64, torch.bool, torch.float32),
        (torch.float32, torch.float64, torch.float64),
        (torch.bfloat16, torch.float16, torch.float32),
        (torch.float64, torch.int32, torch.float64),
    ],
)
def test_dtypes_are_promoted(A_dtype, b_dtype, expected):
    solution = lstsq(2 * torch.eye(2).to(A_dtype), torch.ones(2, dtype=b_dtype)).solution
    torch.testing.assert_close(solution, torch.full((2,), 0.5, dtype=expected))


@every_method
def test_unchecked_methods_read_no_value(method):
    """Meta tensors hold no values, so any read would raise. A wide A takes the longest path."""
    shape = 5, 12
    A = torch.empty(3, *shape, device="meta", requires_grad=True)
    b, weights = torch.empty(2, 3, shape[0], device="meta")
    steps = {} if method in DIRECT else {"max_steps": 1}
    solution = lstsq(A, b, method=method, ridge=0.1, weights=weights, check=False, **steps).solution
    solution.sum().backward()
    assert (solution.shape, solution.device, A.grad.shape) == ((3, shape[1]), A.device, A.shape)


@every_method
@pytest.mark.parametrize("name", ["A", "b", "weights", "ridge"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_non_finite_values_name_the_member(method, name, value):
    given = {"A": randn(3, 6, 2), "b": randn(3, 6), "weights": positive(3, 6), "ridge": positive(3)}
    given[name].view(3, -1)[2, 0] = value
    with pytest.raises(NonFiniteError, match=rf"{name} holds NaN or infinity \(batch index 2\)"):
        lstsq(**given, method=method)


@every_method
def test_unchecked_nan_stays_in_its_member(method):
    A, b = randn(2, 6, 3), randn(2, 6)
    A[1, 0, 0] = torch.nan
    solution = lstsq(A, b, method=method, check=False).solution
    assert_near(solution[0], pinv(A[0]) @ b[0])
    assert solution[1].isnan().all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"b": randn(5)}, ShapeError, "needs 6 rows"),
        ({"b": randn(3, 6, 1)}, ShapeError, "do not broadcast"),
        ({"b": None}, InputError, "b must be a tensor"),
        ({"A": randn(6)}, ShapeError, "A must have shape"),
        ({"A": [[1.0]]}, InputError, "must be a tensor"),
        ({"b": torch.empty(2, 6, device="meta")}, InputError, "on meta"),
        ({"weights": randn(5)}, ShapeError, "weights must have shape"),
        ({"weights": torch.tensor([[1.0] * 6, [-1.0] * 6])}, InputError, "negative.*index 1"),
        ({"ridge": -1.0}, InputError, "at least 0"),
        ({"ridge": torch.tensor([1.0, -1.0])}, InputError, "at least 0.*index 1"),
        ({"ridge": torch.ones(3)}, ShapeError, "do not broadcast"),
        ({"method": "lu"}, InputError, "must be one of"),
        ({"rcond": -1}, InputError, "rcond"),
        ({"rank": 4}, InputError, "from 0 to 3"),
        ({"norm_ratio": 1.5}, InputError, "at most 1"),
        ({"norm_ratio": 0.9, "A": torch.zeros(2, 6, 3)}, InputError, "A is zero"),
        ({"method": "qr", "rank": 2}, InputError, "does not apply"),
        ({"method": "lsqr", "precise": True}, InputError, "does not apply"),
        ({"A": randn(2, 6, 3) * 1e-200, "b": randn(2, 6) * 1e200}, NonFiniteError, "rescale"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        lstsq(**{"A": randn(2, 6, 3), "b": randn(2, 6)} | change)


@every_method
@tall_and_wide
@pytest.mark.parametrize("ridge", [0.0, 0.5])
def test_factorization_is_reused(method, shape, ridge):
    A, weights, c = randn(*shape), positive(shape[0]), randn(shape[1], 2)
    factored = factorize(A, method=method, ridge=ridge, weights=weights)
    inverse = pinv(A.mT * weights @ A + ridge * torch.eye(shape[1]))
    for b in (randn(shape[0]), randn(4, shape[0], 2)):
        assert_near(factored.solve(b).solution, inverse @ (A.mT * weights) @ b)
    assert_near(factored.solve_gram(c), inverse @ c)


def test_factorization_notices_a_changed_matrix():
    A = randn(6, 3)
    factored, b = factorize(A), randn(6)
    copy, expected = pickle.loads(pickle.dumps(factored)), pinv(A) @ b
    A += 1
    assert_near(copy.solve(b).solution, expected)
    with pytest.raises(InputError, match="changed in place"):
        factored.solve(b)
