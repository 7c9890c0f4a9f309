import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import assert_orthonormal, close, normal, of_rank, with_spectrum
from torchls.errors import RankError
from torchls.linalg import lq, qr

ANY_RANK = ["householder", "givens"]
FULL_RANK = ["mgs", "cgs", "cholesky"]
LAUCHLI = torch.cat([torch.ones(1, 3).double(), 1e-8 * torch.eye(3).double()])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("reorthogonalize", [False, True])
@pytest.mark.parametrize("method", ANY_RANK + FULL_RANK)
def test_every_method_gives_scipys_factors(method, reorthogonalize, dtype):
    A = normal(2, 13, 5, dtype=dtype)
    Q, R = qr(A, method=method, reorthogonalize=reorthogonalize)
    for i in range(2):
        expected_Q, expected_R = scipy.linalg.qr(A[i], mode="economic")
        signs = torch.tensor(expected_R).diagonal().sign().numpy()
        close(Q[i], expected_Q * signs)
        close(R[i], expected_R * signs[:, None])


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("method", ANY_RANK + FULL_RANK)
def test_exact_case(method, scale):
    Q, R = qr(torch.tensor([[4, 1], [3, 2]]).double() * scale, method=method)
    close(Q, [[0.8, -0.6], [0.6, 0.8]])
    close(R / scale, [[5, 2], [0, 1]])


@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize(("n", "p", "rank"), [(7, 4, 2), (3, 6, 3), (5, 5, 0), (1, 1, 1)])
@pytest.mark.parametrize("method", ANY_RANK)
def test_any_shape_and_rank(method, n, p, rank, mode):
    A = of_rank(n, p, rank)
    Q, R = qr(A, method=method, mode=mode)
    assert Q.shape == (n, n if mode == "complete" else min(n, p))
    close(Q @ R, A)
    assert_orthonormal(Q)
    assert torch.equal(R, R.triu()) and (R.diagonal() >= 0).all()
    L, rows = lq(A, method=method, mode=mode)
    close(L @ rows, A)
    assert_orthonormal(rows.mT)
    assert torch.equal(L, L.tril())


def test_loss_of_orthogonality_on_lauchlis_matrix():
    classical = qr(LAUCHLI, method="cgs").Q
    close(classical[:, 1] @ classical[:, 2], 0.5)
    modified = qr(LAUCHLI, method="mgs").Q
    assert 1e-9 < torch.dist(modified.mT @ modified, torch.eye(3)) < 2e-8
    with pytest.raises(RankError, match="ill-conditioned"):
        qr(LAUCHLI, method="cholesky")


@pytest.mark.parametrize("method", FULL_RANK)
def test_second_pass_restores_orthogonality(method):
    A = with_spectrum(40, 8, torch.logspace(0, -6, 8))
    Q, R = qr(A, method=method, reorthogonalize=True)
    assert_orthonormal(Q, 1e-14)
    close(Q @ R, A, 1e-14)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("method", FULL_RANK)
def test_dependent_columns_are_refused(method, seed):
    A = normal(3, 20, 4, seed=seed)
    A[1, :, 3] = A[1, :, 0] - A[1, :, 1]
    with pytest.raises(RankError, match="batch index 1"):
        qr(A, method=method)
