import pytest
import torch

from tests.linalg.helpers import assert_orthonormal, close, normal
from torchls.errors import InputError, RankError, ShapeError
from torchls.linalg import qr_delete, qr_insert, qr_update

SHAPES = [(6, 3), (4, 4), (3, 5), (1, 1)]


def assert_factors(factors, A):
    Q, R = factors
    close(Q @ R, A)
    assert Q.shape[-2] == Q.shape[-1]
    assert_orthonormal(Q)
    assert torch.equal(R, R.triu())


@pytest.mark.parametrize(("which", "dim"), [("row", -2), ("column", -1)])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_insert_and_delete_at_every_place(n, p, which, dim):
    A = normal(2, n, p)
    v = normal(*A.select(dim, 0).shape, seed=1)
    for index in range(A.shape[dim] + 1):
        before, after = A.tensor_split([index], dim)
        grown = qr_insert(*torch.linalg.qr(A, mode="complete"), v, index, which=which)
        assert_factors(grown, torch.cat([before, v.unsqueeze(dim), after], dim))
        if which == "column" or n >= p:
            assert_factors(qr_delete(*grown, index, which=which), A)


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_rank_one_change_broadcasts(n, p):
    A, u, v = normal(n, p), normal(n, seed=1), normal(2, p, seed=2)
    changed = qr_update(*torch.linalg.qr(A, mode="complete"), u, v)
    assert_factors(changed, A + u.unsqueeze(-1) * v.unsqueeze(-2))


def test_refusals():
    with pytest.raises(ShapeError, match="complete"):
        qr_delete(*torch.linalg.qr(normal(5, 3)), 0)
    with pytest.raises(InputError, match="from 0 to 2"):
        qr_delete(*torch.linalg.qr(normal(3, 3)), 3)
    with pytest.raises(RankError, match="2 rows"):
        qr_delete(*torch.linalg.qr(normal(3, 3)), 0)
