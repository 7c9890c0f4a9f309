"""The QR that CUDA takes for a batch, against LAPACK's."""

import pytest
import torch

from torchls import linalg, solvers
from torchls._core.tensors import with_positive_diagonal
from torchls.linalg.internal import reduced_qr


@pytest.fixture(autouse=True)
def as_on_cuda(monkeypatch):
    """Returns LAPACK's QR, which is not to be called otherwise."""
    lapack = torch.linalg.qr
    monkeypatch.setattr("torchls.linalg._orthogonal.batched_qr._loops_on", lambda device: True)
    monkeypatch.setattr(torch.linalg, "qr", None)
    return lapack


def normal(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (5, 5), (256, 3), (601, 7), (600, 90)])
def test_it_is_a_qr_at_any_rank(rows, columns, dtype):
    A = normal(4, 4, rows, columns, dtype=dtype)
    A[0, 0], A[0, 1, :, 0], A[0, 2, :, -1] = 0, 0, A[0, 2, :, 0]
    for given in (A, A.clone().requires_grad_()):
        Q, R = reduced_qr(given)
        tolerance = 200 * torch.finfo(dtype).eps
        assert torch.equal(R, R.triu()) and (Q @ R - A).abs().max() < tolerance
        assert (Q.mH @ Q - torch.eye(columns)).abs().max() < tolerance


def test_two_derivatives_are_those_of_lapacks(as_on_cuda):
    results = []
    for qr in (reduced_qr, as_on_cuda):
        A = normal(16, 6, 3).requires_grad_()
        results.append(list(with_positive_diagonal(*qr(A))))
        total = sum(part.sin().sum() for part in results[-1])
        for _ in range(2):
            results[-1] += torch.autograd.grad(total, A, create_graph=True)
            total = results[-1][-1].square().sum()
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("method", ["qr", "cod"])
def test_batches_of_the_public_functions_take_it(method):
    A, b = normal(16, 9, 3), normal(16, 9, 1).flip(0)
    torch.testing.assert_close(solvers.lstsq(A, b, method).solution, A.pinverse() @ b)
    torch.testing.assert_close(torch.matmul(*linalg.qr(A)), A)
