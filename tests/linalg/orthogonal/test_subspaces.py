import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import close, normal, of_rank
from torchls.errors import RankError
from torchls.linalg import basis, oblique_projector, projector

ORACLES = {
    "columns": scipy.linalg.orth,
    "rows": lambda A: scipy.linalg.orth(A.T),
    "null": scipy.linalg.null_space,
    "left_null": lambda A: scipy.linalg.null_space(A.T),
}


@pytest.mark.parametrize(("n", "p"), [(7, 4), (4, 7)])
@pytest.mark.parametrize("space", ORACLES)
def test_subspaces_are_scipys(space, n, p):
    A = torch.stack([of_rank(n, p, rank) for rank in (4, 2, 0)])
    for member, padded, P in zip(A, basis(A, space), projector(A, space), strict=True):
        expected = ORACLES[space](member.numpy())
        assert basis(member, space).shape == expected.shape
        close(padded @ padded.mT, expected @ expected.T)
        close(P, expected @ expected.T)


@pytest.mark.parametrize("space", ORACLES)
def test_gradient_of_a_basis_moves_its_span(space):
    def span(left):
        Q = basis(left @ normal(2, 4, seed=1), space)
        return Q @ Q.mT

    assert torch.autograd.gradcheck(span, normal(5, 2).requires_grad_(), fast_mode=True)


def test_hat_matrix_of_exact_case():
    H = projector(torch.tensor([[-3, -4], [4, 6], [1, 1]]).double())
    close(H.diagonal() * 9, [5, 8, 5])


def test_oblique_projector():
    A, B = normal(2, 6, 3), normal(6, 3, seed=1)
    close(oblique_projector(A, B), A @ torch.linalg.inv(B.mT @ A) @ B.mT)
    with pytest.raises(RankError, match="singular"):
        oblique_projector(B, basis(B, "left_null"))
    with pytest.raises(RankError, match="singular"):
        oblique_projector(of_rank(6, 3, 2), B)
