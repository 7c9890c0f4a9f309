"""Complex problems, against SciPy and dense formulas in complex arithmetic."""

import pytest
import scipy.linalg
import torch

from tests.solvers.problems import METHODS, positive, randn
from torchls import generalized_lstsq, lstsq
from torchls.errors import InputError, NonFiniteError, NotPositiveDefiniteError, ShapeError
from torchls.solvers import factorize

close = torch.testing.assert_close


def complex_randn(*shape, seed=0):
    return torch.complex(randn(*shape, seed=seed), randn(*shape, seed=seed + 100))


def hermitian(root):
    return root @ root.mH + torch.eye(len(root))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)], ids=str)
def test_matches_scipy(method, shape):
    A, b = complex_randn(*shape), complex_randn(shape[0], 2)
    fit = lstsq(A, b, method)
    close(fit.solution, torch.from_numpy(scipy.linalg.lstsq(A, b)[0]))
    assert fit.rank in (4, -1) and fit.converged


@pytest.mark.parametrize("method", ["auto", "cod", "svd"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_rank_counts_complex_dependencies(method, dtype):
    A, b = complex_randn(2, 7, 3), complex_randn(2, 7)
    A[1, :, 2] = (2 - 1j) * A[1, :, 0]
    fit = lstsq(A.to(dtype), b.to(dtype), method)
    assert fit.rank.tolist() == [3, 2]
    close(fit.solution, (A.pinverse(1e-10) @ b.unsqueeze(-1)).squeeze(-1).to(dtype))


@pytest.mark.parametrize("limit", [{"rank": 2}, {"rcond": 0.5}, {"norm_ratio": 0.85}])
def test_truncation(limit):
    U, _, Vh = torch.linalg.svd(complex_randn(7, 4), full_matrices=False)
    values, b = torch.tensor([4.0, 3, 1, 0.1]).double(), complex_randn(7)
    fit = lstsq(U * values @ Vh, b, **limit)
    assert fit.rank == 2
    close(fit.solution, Vh[:2].mH @ (U.mH @ b / values)[:2])


def test_real_and_complex_arguments_mix():
    A, b = complex_randn(6, 3), complex_randn(6)
    close(lstsq(A.real.float(), b).solution, A.real.float().to(b).pinverse() @ b)
    close(lstsq(A.conj(), b.real).solution, A.conj().pinverse() @ b.real.to(A))
    assert lstsq(A.cfloat(), torch.arange(6)).solution.dtype == torch.complex64
    assert lstsq(A, b, "lsqr", start=A.pinverse() @ b, tolerance=1e-8).steps <= 1


def test_weights_ridge_and_reuse():
    A, b, weights = complex_randn(6, 3), complex_randn(6), positive(2, 6)
    inverse = torch.linalg.inv(A.mH * weights[1] @ A + 0.3 * torch.eye(3).double())
    close(lstsq(A, b, ridge=0.3, weights=weights).solution[1], inverse @ (A.mH * weights[1]) @ b)
    factored = factorize(A, ridge=0.3, weights=weights[1])
    close(factored.solve(b).solution, inverse @ (A.mH * weights[1]) @ b)
    close(factored.solve_gram(torch.eye(3)), inverse)
    assert factored.rank == 3 and "(6, 3), dtype=torch.complex128" in repr(factored)


@pytest.mark.parametrize("method", ["auto", "mgs", "householder"])
def test_generalized(method):
    A, b, C = complex_randn(6, 3), complex_randn(6), hermitian(complex_randn(6, 6))
    weighted = A.mH @ C.inverse()
    expected = torch.linalg.solve(weighted @ A, weighted @ b)
    close(generalized_lstsq(A, b, C, method=method).solution, expected)
    fit = generalized_lstsq(A, b, precision=C.inverse(), method=method)
    close(fit.solution, expected)
    assert fit.rank == 3


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)], ids=str)
def test_derivatives(shape):
    """To second order, against autograd through the normal equations."""

    def ours(A, b, root, ridge, weights):
        weighted = lstsq(A, b, ridge=ridge, weights=weights).solution
        return weighted * generalized_lstsq(A, b, hermitian(root), ridge=ridge).solution

    def formula(A, b, root, ridge, weights):
        lefts = A.mH * weights, A.mH @ hermitian(root).inverse()
        penalty = ridge * torch.eye(shape[1])
        first, second = (torch.linalg.solve(left @ A + penalty, left @ b) for left in lefts)
        return first * second

    def derivatives(function):
        rows = shape[0]
        given = complex_randn(*shape), complex_randn(rows), complex_randn(rows, rows)
        inputs = [part.requires_grad_() for part in (*given, positive(), positive(rows))]
        first = torch.autograd.grad(function(*inputs).sin().real.sum(), inputs, create_graph=True)
        second = torch.autograd.grad(sum(part.abs().sum() for part in first), inputs)
        tangent = torch.func.jvp(function, tuple(inputs), tuple(part.cos() for part in inputs))[1]
        return first, second, tangent

    close(derivatives(ours), derivatives(formula))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"b": complex_randn(5)}, ShapeError, "needs 6 rows"),
        ({"A": complex_randn(6)}, ShapeError, "A must have shape"),
        ({"b": torch.complex(randn(6), randn(6) / 0)}, NonFiniteError, "b holds"),
        ({"weights": positive(5)}, ShapeError, r"\(\*, 6\)"),
        ({"weights": complex_randn(6)}, InputError, "weights is complex"),
        ({"rank": 4}, InputError, "from 0 to 3"),
        ({"A": complex_randn(6, 3).to_sparse()}, InputError, "sparse"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        lstsq(**{"A": complex_randn(6, 3), "b": complex_randn(6)} | change)


def test_a_covariance_must_be_hermitian():
    symmetric = 9 * torch.eye(6) + 0.1j * torch.ones(6, 6)
    with pytest.raises(NotPositiveDefiniteError, match="mH"):
        generalized_lstsq(complex_randn(6, 3), complex_randn(6), symmetric)
