import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import close, normal, of_rank
from torchls.errors import NotPositiveDefiniteError
from torchls.linalg import ldl, pivoted_cholesky


def test_ldl():
    X = normal(2, 9, 4)
    L, D = ldl(X.mT @ X)
    close(L * D.unsqueeze(-2) @ L.mT, X.mT @ X)
    close(L.triu(), torch.eye(4).expand(2, 4, 4))


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_pivoted_cholesky_finds_each_members_rank(dtype, check):
    ranks = [8, 5, 1, 0]
    X = torch.stack([of_rank(30, 8, rank, rank, dtype) for rank in ranks]) / 10
    A = X.mT @ X
    L, permutation, rank = pivoted_cholesky(A, check=check)
    assert rank.tolist() == ranks
    assert torch.equal(L, L.tril())
    for i, order in enumerate(permutation):
        close(L[i] @ L[i].mT, A[i][order][:, order])


def test_pivoted_cholesky_is_lapacks():
    X = normal(12, 7)
    expected, order, *_ = scipy.linalg.lapack.dpstrf(X.mT @ X, lower=1)
    L, permutation, _ = pivoted_cholesky(X.mT @ X)
    assert permutation.tolist() == (order - 1).tolist()
    close(L, torch.tensor(expected).tril())


def test_rounding_in_a_gram_matrix_is_not_called_indefinite():
    X = normal(2000, 50, 2) @ normal(2000, 2, 4, seed=1)
    assert (pivoted_cholesky(X.mT @ X).rank >= 2).all()


@pytest.mark.parametrize("factor", [ldl, pivoted_cholesky])
@pytest.mark.parametrize(
    "bad", [[[1, 2], [2, 1]], [[0, 1], [1, 0]], [[-1, 0], [0, -1]], [[2, 1], [0, 2]]]
)
def test_indefinite_or_asymmetric_is_refused(factor, bad):
    with pytest.raises(NotPositiveDefiniteError, match="batch index 1"):
        factor(torch.stack([torch.eye(2), torch.tensor(bad).float()]))
