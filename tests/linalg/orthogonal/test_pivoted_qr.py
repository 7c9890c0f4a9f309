import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import assert_orthonormal, close, normal, of_rank, with_spectrum
from torchls.linalg import pivoted_qr, ulv, urv

SHAPES = [(40, 6), (7, 6), (6, 6), (5, 9), (30, 26), (1, 1)]


def mixed_ranks(n, p, dtype):
    ranks = [min(n, p), min(n, p) // 2, 1, 0]
    return torch.stack([of_rank(n, p, rank, rank, dtype) for rank in ranks]), ranks


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_pivoted_qr_finds_each_members_rank(n, p, dtype):
    A, ranks = mixed_ranks(n, p, dtype)
    Q, R, permutation, rank = pivoted_qr(A)
    assert rank.tolist() == ranks
    assert_orthonormal(Q)
    for i, r in enumerate(ranks):
        close(Q[i] @ R[i], A[i][:, permutation[i]])
        assert not R[i, r:].any()


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_pivots_are_scipys(n, p):
    A = normal(3, n, p)
    result = pivoted_qr(A)
    for member, permutation, R in zip(A, result.permutation, result.R, strict=True):
        _, expected, order = scipy.linalg.qr(member, mode="economic", pivoting=True)
        assert permutation[: min(n, p)].tolist() == order[: min(n, p)].tolist()
        close(R.diagonal(), abs(expected.diagonal()))


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_rcond_sets_the_rank_at_any_scale(scale):
    A = with_spectrum(12, 4, torch.tensor([1, 1e-3, 1e-6, 1e-12])).expand(2, 12, 4) * scale
    assert pivoted_qr(A).rank.tolist() == [4, 4]
    assert pivoted_qr(A, rcond=1e-9).rank.tolist() == [3, 3]


@pytest.mark.parametrize(("factor", "triangle"), [(ulv, torch.tril), (urv, torch.triu)])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_complete_orthogonal(factor, triangle, n, p):
    A, ranks = mixed_ranks(n, p, torch.float64)
    U, T, V, rank = factor(A)
    assert rank.tolist() == ranks
    close(U @ T @ V.mT, A)
    assert_orthonormal(U)
    assert_orthonormal(V)
    assert torch.equal(T, triangle(T))
    for i, r in enumerate(ranks):
        close(torch.linalg.svdvals(T[i, :r, :r]), scipy.linalg.svdvals(A[i])[:r])


@pytest.mark.parametrize("factor", [pivoted_qr, ulv, urv])
@pytest.mark.parametrize(("n", "p", "rank"), [(9, 3, 3), (9, 4, 2), (3, 5, 2)])
def test_gradients_at_constant_rank(factor, n, p, rank):
    def leading_factors(left, right):
        first, second, *_ = factor(left @ right)
        return first[:, :rank], second

    inputs = normal(n, rank).requires_grad_(), normal(rank, p, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(leading_factors, inputs, check_forward_ad=True, fast_mode=True)


@pytest.mark.parametrize("factor", [pivoted_qr, ulv, urv])
def test_vmap_and_empty_input(factor):
    A = normal(3, 8, 3)
    for mapped, batched in zip(torch.vmap(factor)(A), factor(A), strict=True):
        close(mapped, batched)
    for shape in [(0, 3), (3, 0), (0, 4, 3)]:
        assert not factor(normal(*shape)).rank.any()
