"""Each variant against its defining formula; then what they all share, from one table."""

import pytest
import scipy.linalg
import torch
from torch.func import vmap

from tests.solvers.problems import (
    assert_derivatives,
    assert_near,
    covariance,
    low_rank,
    pinv,
    positive,
    randn,
    with_condition,
    with_singular_values,
)
from torchls import errors, solvers

A, b = randn(9, 4), randn(9)
SIGNS = torch.tensor([1.0] * 8 + [-1.0], dtype=torch.float64)
DIFFERENCES = torch.eye(4, dtype=torch.float64).diff(dim=0)


def by_covariance_root(method):
    def solve(A, b, root, **options):
        spd = root @ root.mT + torch.eye(9, device=root.device)
        return solvers.generalized_lstsq(A, b, spd, method=method, **options)

    return solve


def with_signs(A, b, **options):
    return solvers.indefinite_lstsq(A, b, SIGNS.to(A.device), **options)


# name: (function, its tensor arguments after A and b)
VARIANTS = {
    "generalized": (by_covariance_root("qr"), [randn(9, 9)]),
    "mgs": (by_covariance_root("mgs"), [randn(9, 9)]),
    "householder": (by_covariance_root("householder"), [randn(9, 9)]),
    "restricted": (solvers.restricted_lstsq, [randn(2, 4), randn(2)]),
    "penalized": (solvers.penalized_lstsq, [DIFFERENCES, positive()]),
    "smoothest": (solvers.smoothest_lstsq, [DIFFERENCES]),
    "basic": (solvers.basic_lstsq, []),
    "total": (solvers.total_lstsq, [positive()]),
    "data": (solvers.data_lstsq, []),
    "indefinite": (with_signs, []),
    "augmented": (solvers.solve_augmented, [randn(4)]),
}
every_variant = pytest.mark.parametrize(("function", "extras"), VARIANTS.values(), ids=VARIANTS)


@every_variant
def test_derivatives(function, extras):
    assert_derivatives(lambda *given: function(*given).solution, A, b, *extras)


@every_variant
def test_batches_vmap_and_float32(function, extras):
    def solve(A, b):
        return function(A, b, *(extra.to(A.dtype) for extra in extras)).solution

    As, bs = torch.stack([A, 2 * A + 0.1]), randn(2, 9)
    expected = torch.stack([solve(*member) for member in zip(As, bs, strict=True)])
    assert_near(solve(As, bs), expected)
    assert_near(vmap(solve)(As, bs), expected)
    assert_near(solve(A, bs.unsqueeze(-1))[0, :, 0], expected[0])
    with torch.autocast("cpu", dtype=torch.bfloat16, enabled=not extras):
        assert_near(solve(As.float(), bs.float()), expected, 1e-3)


@every_variant
def test_unchecked_variants_read_no_value(function, extras):
    fit = function(*(tensor.to("meta") for tensor in (A, b, *extras)), check=False)
    assert fit.solution.shape == (4,)


@every_variant
def test_bad_values_and_shapes(function, extras):
    with pytest.raises(errors.NonFiniteError, match="batch index 1"):
        function(torch.stack([A, A / 0]), b, *extras)
    with pytest.raises(errors.ShapeError):
        function(A, b[1:], *extras)


@pytest.mark.parametrize("method", ["auto", "svd", "lsqr", "mgs", "householder"])
@pytest.mark.parametrize("given", ["covariance", "precision"])
def test_generalized(method, given):
    C = covariance(9)
    M = C.inverse()
    matrix = {given: C if given == "covariance" else M}
    fit = solvers.generalized_lstsq(A, b, method=method, **matrix)
    assert_near(fit.solution, torch.linalg.solve(A.mT @ M @ A, A.mT @ M @ b))


@pytest.mark.parametrize("method", ["mgs", "householder"])
def test_elliptic_methods_do_not_square_the_condition(method):
    hard, x = with_condition(9, 4, 1e10), randn(4)
    fit = solvers.generalized_lstsq(hard, hard @ x, covariance(9), method=method)
    assert_near(fit.solution, x, 1e-4)


@pytest.mark.parametrize("rank", [None, 9, 6], ids=["identity", "definite", "semidefinite"])
def test_augmented(rank):
    root = torch.eye(9).double() if rank is None else randn(9, rank)
    C, c = root @ root.mT, randn(4)
    block = torch.cat([torch.cat([C, A], 1), torch.cat([A.mT, torch.zeros(4, 4)], 1)])
    x, r = solvers.solve_augmented(A, b, c, None if rank is None else C)
    assert_near(torch.cat([r, x]), torch.linalg.solve(block, torch.cat([b, c])), 1e-9)


def test_minimum_norm():
    wide, target, metric = A.mT, randn(4), covariance(9)
    spread = metric.inverse() @ A
    expected = spread @ torch.linalg.solve(wide @ spread, target)
    assert_near(solvers.minimum_norm_lstsq(wide, target, metric).solution, expected)
    assert_near(solvers.minimum_norm_lstsq(wide, target).solution, pinv(wide) @ target)
    assert_derivatives(
        lambda A, b, M: solvers.minimum_norm_lstsq(A, b, M + M.mT).solution, wide, target, metric
    )


@pytest.mark.parametrize("matrix", [A, low_rank(9, 4, 2), A * torch.tensor([1e-4, 1, 1e4, 1])])
def test_restricted(matrix):
    C, d, weights = randn(2, 4), randn(2), positive(9)
    root = weights.sqrt()
    problem = root[:, None] * matrix, C, root * b, d
    expected = scipy.linalg.lapack.dgglse(*(part.numpy() for part in problem))[3]
    forms = [
        {"C": C, "d": d},
        {"C": C[[0, 1, 0]], "d": d[[0, 1, 0]]},
        {"basis": torch.tensor(scipy.linalg.null_space(C)), "offset": pinv(C) @ d},
    ]
    for form in forms:
        fit = solvers.restricted_lstsq(matrix, b, weights=weights, **form)
        assert_near(fit.solution, expected, 1e-9)


def test_penalized():
    expected = torch.linalg.solve(A.mT @ A + 0.7 * DIFFERENCES.mT @ DIFFERENCES, A.mT @ b)
    assert_near(solvers.penalized_lstsq(A, b, DIFFERENCES, 0.7).solution, expected)


def test_basic_and_smoothest_share_the_fit():
    deficient = low_rank(9, 4, 2)
    shortest, null = pinv(deficient) @ b, torch.tensor(scipy.linalg.null_space(deficient))
    basic = solvers.basic_lstsq(deficient, b)
    assert basic.solution.count_nonzero() == basic.rank == 2
    assert_near(deficient @ basic.solution, deficient @ shortest)
    smoothest = solvers.smoothest_lstsq(deficient, b, DIFFERENCES)
    shift = null @ pinv(DIFFERENCES @ null) @ DIFFERENCES @ shortest
    assert_near(smoothest.solution, shortest - shift)
    assert smoothest.rank == 2


def test_two_sided():
    left, target, right = low_rank(6, 4, 3), randn(6, 5), low_rank(3, 5, 2)
    fit = solvers.two_sided_lstsq(left, target, right)
    by_kronecker = pinv(torch.kron(left, right.mT.contiguous())) @ target.flatten()
    assert_near(fit.solution.flatten(), by_kronecker)
    assert fit.rank == 6
    assert_near(solvers.two_sided_lstsq(None, target, right).solution, target @ pinv(right))
    assert_derivatives(
        lambda *given: solvers.two_sided_lstsq(*given).solution, randn(6, 4), target, randn(3, 5)
    )


def test_total_and_its_limits():
    smallest = torch.linalg.svdvals(torch.column_stack([A, b]))[-1]
    expected = torch.linalg.solve(A.mT @ A - smallest**2 * torch.eye(4).double(), A.mT @ b)
    assert_near(solvers.total_lstsq(A, b).solution, expected)
    assert_near(solvers.total_lstsq(A, b, 1e-6).solution, pinv(A) @ b, 1e-7)
    assert_near(solvers.total_lstsq(A, b, 1e6).solution, solvers.data_lstsq(A, b).solution, 1e-7)


def test_columns_share_one_correction():
    targets = A @ randn(4, 2) + 0.01 * randn(9, 2)
    V = torch.linalg.svd(torch.cat([A, targets], 1)).Vh.mT
    assert_near(solvers.total_lstsq(A, targets).solution, -V[:4, 4:] @ V[4:, 4:].inverse())
    limit = solvers.total_lstsq(A, targets, 1e6).solution
    assert_near(solvers.data_lstsq(A, targets).solution, limit, 1e-7)


def test_total_is_differentiable_at_repeated_singular_values():
    joined = with_singular_values(9, 4, [2, 2, 2, 0.5])
    assert_derivatives(lambda Z: solvers.total_lstsq(Z[:, :3], Z[:, 3]).solution, joined)


def test_data_reaches_the_least_ratio():
    x = solvers.data_lstsq(A, b).solution
    smallest = torch.linalg.svdvals(A - torch.outer(b, b @ A) / b.dot(b))[-1]
    assert_near((A @ x - b).norm() / x.norm(), smallest)


def test_indefinite():
    expected = torch.linalg.solve(A.mT * SIGNS @ A, A.mT * SIGNS @ b)
    assert_near(solvers.indefinite_lstsq(A, b, SIGNS).solution, expected)


DEFICIENT, EYE = low_rank(9, 4, 2), torch.eye(9).double()
ORTHOGONAL_B = EYE[:, :2] * torch.tensor([2, 1]), 3 * EYE[2]
REFUSALS = {
    errors.NotPositiveDefiniteError: [
        lambda: solvers.generalized_lstsq(A, b, torch.diag(SIGNS)),
        lambda: solvers.generalized_lstsq(A, b, precision=EYE + EYE.roll(1, 0) / 3, method="mgs"),
        lambda: solvers.solve_augmented(A, b, randn(4), torch.diag(SIGNS)),
        lambda: solvers.solve_augmented(EYE[:, :2], b, randn(2), 0 * EYE),
        lambda: solvers.minimum_norm_lstsq(A.mT, randn(4), -EYE),
    ],
    errors.RankError: [
        lambda: solvers.generalized_lstsq(DEFICIENT, b, EYE, method="mgs"),
        lambda: solvers.generalized_lstsq(DEFICIENT, b, EYE, method="householder"),
        lambda: solvers.solve_augmented(DEFICIENT, b, randn(4)),
        lambda: solvers.minimum_norm_lstsq(A, b),
        lambda: solvers.restricted_lstsq(DEFICIENT, b, randn(1, 4)),
        lambda: solvers.restricted_lstsq(DEFICIENT, b, basis=randn(4, 3)),
        lambda: solvers.penalized_lstsq(DEFICIENT, b, randn(1, 4)),
        lambda: solvers.smoothest_lstsq(DEFICIENT, b, randn(1, 4)),
        lambda: solvers.data_lstsq(A, 0 * b),
    ],
    errors.NoSolutionError: [
        lambda: solvers.restricted_lstsq(A, b, torch.ones(2, 4), torch.tensor([1.0, 2.0])),
        lambda: solvers.total_lstsq(*ORTHOGONAL_B),
        lambda: solvers.total_lstsq(DEFICIENT, b),
        lambda: solvers.data_lstsq(*ORTHOGONAL_B),
        lambda: solvers.data_lstsq(DEFICIENT, b),
        lambda: solvers.indefinite_lstsq(A, b, -SIGNS),
        lambda: solvers.indefinite_lstsq(DEFICIENT, b, SIGNS),
    ],
    errors.ShapeError: [
        lambda: solvers.generalized_lstsq(A, b, EYE[1:, 1:]),
        lambda: solvers.restricted_lstsq(A, b, randn(2, 3)),
        lambda: solvers.restricted_lstsq(A, b, randn(2, 4), randn(2, 3)),
        lambda: solvers.total_lstsq(EYE, b),
        lambda: solvers.two_sided_lstsq(A, randn(9, 2), randn(2, 3)),
    ],
    errors.InputError: [
        lambda: solvers.generalized_lstsq(A, b),
        lambda: solvers.restricted_lstsq(A, b, d=randn(2)),
        lambda: solvers.penalized_lstsq(A, b, DIFFERENCES, 0.0),
        lambda: solvers.total_lstsq(A, b, 0.0),
        lambda: solvers.indefinite_lstsq(A, b, 2 * SIGNS),
    ],
}


@pytest.mark.parametrize(
    ("error", "call"), [(error, call) for error, calls in REFUSALS.items() for call in calls]
)
def test_refusals(error, call):
    with pytest.raises(error):
        call()


def test_member_without_a_solution_is_named_or_nan():
    As, bs = torch.stack([A[:, :2], ORTHOGONAL_B[0]]), torch.stack([b, ORTHOGONAL_B[1]])
    with pytest.raises(errors.NoSolutionError, match="batch index 1"):
        solvers.total_lstsq(As, bs)
    unchecked = solvers.total_lstsq(As, bs, check=False).solution
    assert unchecked.isnan().tolist() == [[False, False], [True, True]]
