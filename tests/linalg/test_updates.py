import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import close, normal, with_spectrum
from torchls.errors import NotPositiveDefiniteError, RankError
from torchls.linalg import cholesky_downdate, cholesky_update, inverse_update, qr


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("p", [1, 6])
def test_update_and_downdate_match_refactoring(p, dtype, upper):
    X, v = normal(12, p, dtype=dtype), normal(3, p, seed=1, dtype=dtype)
    before = torch.linalg.cholesky(X.mT @ X, upper=upper)
    after = torch.linalg.cholesky(X.mT @ X + v.unsqueeze(-1) * v.unsqueeze(-2), upper=upper)
    close(cholesky_update(before, v, upper=upper), after)
    close(cholesky_downdate(after, v, upper=upper), before.expand_as(after))


@pytest.mark.parametrize("seed", range(5))
def test_updates_are_backward_stable_when_ill_conditioned(seed):
    X = with_spectrum(30, 10, torch.logspace(0, -12, 10), seed)
    R, v = torch.linalg.qr(X).R, normal(10, seed=seed)
    grown = cholesky_update(R, v, upper=True)
    close(grown.mT @ grown, X.mT @ X + v.outer(v), 1e-14)
    shrunk = cholesky_downdate(R, X[0], upper=True)
    close(shrunk.mT @ shrunk, X[1:].mT @ X[1:], 1e-14)


def test_streaming_rows_from_a_tiny_start():
    X, R = normal(10, 4), 1e-30 * torch.eye(4).double()
    for row in X:
        R = cholesky_update(R, row, upper=True)
    close(R, qr(X).R)


def test_impossible_downdate_and_singular_factor():
    with pytest.raises(NotPositiveDefiniteError, match="batch index 1"):
        cholesky_downdate(torch.eye(2), torch.tensor([[0.5, 0.5], [0.8, 0.8]]))
    with pytest.raises(RankError, match="singular"):
        cholesky_update(torch.zeros(2, 2), torch.ones(2))


def test_inverse_update():
    A, u, v = normal(5, 5), normal(2, 5, seed=1), normal(5, seed=2)
    updated = inverse_update(torch.linalg.inv(A), u, v)
    close(updated[1], scipy.linalg.inv(A + u[1].outer(v)))
    with pytest.raises(RankError, match="singular"):
        inverse_update(torch.linalg.inv(A), -A[:, 0], torch.eye(5).double()[0])
