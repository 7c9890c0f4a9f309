"""method="sketch" on problems tall enough to be sketched; the shared tables cover small ones."""

import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import close, normal, of_rank, with_spectrum
from torchls.errors import ConvergenceWarning, NonFiniteError
from torchls.solvers import lstsq

N, P = 2000, 12


def backward_error(A, b, x):
    """Karlson and Waldén's estimate of the least change to A that makes x exact."""
    A, b, x = A.double(), b.double(), x.double()
    r = b - A @ x
    _, values, Vh = torch.linalg.svd(A, full_matrices=False)
    return (Vh @ (A.mT @ r) / torch.hypot(values * x.norm(), r.norm())).norm() / values[0]


@pytest.mark.parametrize("noise", [0.0, 1e-10, 1e-4, 1.0])
@pytest.mark.parametrize(
    ("digits", "dtype"), [(0, torch.float64), (10, torch.float64), (4, torch.float32)]
)
def test_is_backward_stable(digits, dtype, noise):
    A = with_spectrum(N, P, torch.logspace(0, -digits, P))
    Q, error = torch.linalg.qr(A).Q, normal(N, seed=2)
    b = A @ normal(P, seed=1) + noise * (error - Q @ (Q.mT @ error))
    A, b = A.to(dtype), b.to(dtype)
    fit = lstsq(A, b, "sketch")
    assert fit.converged and fit.rank == P and fit.steps < 60
    assert backward_error(A, b, fit.solution) < 5 * torch.finfo(dtype).eps


def test_long_sums_cost_no_accuracy_in_float32():
    A = with_spectrum(300_000, 4, torch.logspace(0, -3, 4)).float()
    b = normal(300_000, 4, seed=7).float()
    expected = torch.tensor(scipy.linalg.lstsq(A.double(), b.double())[0])
    assert torch.dist(lstsq(A, b, "sketch").solution, expected) < 5e-4 * expected.norm()


def lone_rows():
    A = torch.zeros(N, P, dtype=torch.float64)
    A[normal(N).argsort()[:P], torch.arange(P)] = 1
    return A


@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize(
    "A", [of_rank(N, P, 5), of_rank(P, N, 5), normal(P, N), lone_rows(), 0 * normal(N, P)]
)
def test_any_shape_rank_and_coherence(A, ridge):
    b = normal(len(A), 2, seed=3)
    U, values, Vh = map(torch.tensor, scipy.linalg.svd(A, full_matrices=False))
    gains = (values / (values**2 + ridge)).where(values > 1e-9, 0)
    close(lstsq(A, b, "sketch", ridge).solution, Vh.mT * gains @ U.mT @ b)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    A, b = normal(N, 3), normal(N, seed=1)
    close(lstsq(A * scale, b * scale, "sketch").solution, scipy.linalg.lstsq(A, b)[0])


def test_gradients_are_those_of_qr():
    A, b = normal(2, N, 3).requires_grad_(), normal(2, N, seed=1).requires_grad_()
    ours, expected = (
        torch.autograd.grad(lstsq(A, b, method).solution.square().sum(), (A, b))
        for method in ("sketch", "qr")
    )
    torch.testing.assert_close(ours, expected, atol=1e-14, rtol=1e-9)


def test_limits_are_reported():
    A, b = normal(2, N, P), normal(2, N, seed=1)
    with pytest.warns(ConvergenceWarning, match="2 steps"):
        assert not lstsq(A, b, "sketch", max_steps=2).converged.any()
    assert (lstsq(A, b, "sketch", tolerance=1e-3).steps < lstsq(A, b, "sketch").steps).all()
    A[1, 77, 3] = torch.inf
    with pytest.raises(NonFiniteError, match="batch index 1"):
        lstsq(A, b, "sketch")
