import scipy.linalg
import torch

from tests.linalg.helpers import close, normal, of_rank
from torchls.linalg import cr


def test_exact_echelon_form():
    A = torch.tensor([[0, 1, 2, 0, 3], [0, 2, 4, 1, 7], [0, 3, 6, 1, 10]]).double()
    C, R, columns, rank = cr(A)
    assert (columns.tolist(), rank) == ([1, 3, -1], 2)
    close(C, [[1, 0, 0], [2, 1, 0], [3, 1, 0]])
    close(R, [[0, 1, 2, 0, 3], [0, 0, 0, 1, 1], [0, 0, 0, 0, 0]])


def test_rank_of_random_products():
    A = normal(500, 9, 4) @ normal(500, 4, 12, seed=1)
    C, R, _, rank = cr(A)
    assert (rank == 4).all()
    close(C @ R, A, 1e-8)


def test_factors_give_the_pseudo_inverse():
    A = of_rank(7, 5, 3)
    C, R, *_ = cr(A)
    close(torch.linalg.pinv(R[:3]) @ torch.linalg.pinv(C[:, :3]), scipy.linalg.pinv(A))
