"""Refinement, against NIST's certified values and exact rational arithmetic."""

import pytest
import torch

from scripts.benchmarks.least_squares import lstsq as oracle
from tests.solvers.problems import DIRECT, assert_near, randn, with_condition
from torchls import lstsq

# Correct digits of the exact solution of each problem's data, as rounded to float64.
NIST_LIMITS = {
    "Filip": 7.6,
    "Longley": 14.6,
    "NoInt1": 14.7,
    "NoInt2": 15,
    "Norris": 14.1,
    "Pontius": 13.5,
    "Wampler1": 15,
    "Wampler2": 13.2,
    "Wampler3": 15,
    "Wampler4": 15,
    "Wampler5": 15,
}


@pytest.mark.parametrize("name", NIST_LIMITS)
@pytest.mark.parametrize(
    "options",
    [{}, {"precise": True}, {"method": "svd"}, {"method": "cod", "precise": True}],
    ids=str,
)
def test_nist_reaches_the_limit(public_data, name, options):
    A, b, certified = oracle.read_nist(public_data("nist-strd") / f"{name}.dat")
    fit = lstsq(A, b, **options)
    assert fit.rank == A.shape[1]
    assert oracle.correct_digits(fit.solution, certified) > NIST_LIMITS[name] - 0.1


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize(("dtype", "condition"), [(torch.float64, 1e5), (torch.float32, 20)])
@pytest.mark.parametrize("check", [True, False])
def test_precise_is_exact_despite_a_large_residual(method, dtype, condition, check):
    A = with_condition(30, 4, condition)
    residual = randn(30) - A @ A.pinverse() @ randn(30)
    A, b = A.to(dtype), (A @ randn(4) + residual).to(dtype)
    solution = lstsq(A, b, method=method, precise=True, check=check).solution
    assert_near(solution, oracle.exact_solution(A.double(), b.double()), torch.finfo(dtype).eps)


@pytest.mark.parametrize("condition", [1, 10, 1e3, 1e5, 1e8, 1e11])
@pytest.mark.parametrize("shape", [(500, 20), (20, 500)], ids=str)
def test_default_is_as_accurate_as_qr(condition, shape):
    A = with_condition(*shape, condition)
    x = A.mT @ torch.linalg.pinv(A.mT) @ randn(shape[1]) if shape[0] < shape[1] else randn(20)
    assert_near(lstsq(A, A @ x).solution, x, 1e-14 * condition)
