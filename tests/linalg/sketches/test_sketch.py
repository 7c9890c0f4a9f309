import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import assert_mean, close, normal, of_rank
from torchls.errors import InputError, ShapeError
from torchls.linalg import Sketch, sketch_error, sketched_matmul

OBLIVIOUS = ["countsketch", "hadamard", "gaussian", "sign", "sparse_sign"]
KINDS = [*OBLIVIOUS, "uniform", "norm", "leverage"]


def dense(S):
    return torch.eye(S.shape[0]).double() @ S


@pytest.mark.parametrize(("n", "size"), [(1, 1), (5, 12), (70, 9), (9000, 130)])
@pytest.mark.parametrize("kind", KINDS)
def test_both_products_use_one_matrix(kind, n, size):
    S = Sketch(normal(n, 3), size, kind=kind)
    matrix = dense(S)
    assert matrix.shape == S.shape == (size, n)
    for X in (normal(n), normal(2, n, 20), normal(20, n).mT, normal(n, 0)):
        close(S @ X, matrix @ X)
    close(S @ normal(n).float(), matrix @ normal(n))
    close(normal(size) @ S, normal(size) @ matrix)


@pytest.mark.parametrize("kind", KINDS)
def test_mean_of_gram_is_identity(kind):
    A = normal(5, 2) + 1
    matrices = (dense(Sketch(A, 3, kind=kind, seed=seed)) for seed in range(300))
    assert_mean((S.mT @ S for S in matrices), torch.eye(5))


@pytest.mark.parametrize("kind", KINDS)
def test_seed_alone_decides(kind):
    A, state = normal(50, 3), torch.get_rng_state()
    first, again, other = (Sketch(A, 8, kind=kind, seed=seed) @ A for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_entries():
    A = normal(8192, 1)
    count, hadamard, sparse = (
        dense(Sketch(A, 12, kind=kind)) for kind in ("countsketch", "hadamard", "sparse_sign")
    )
    assert (count.abs().sum(0) == 1).all() and (count.count_nonzero(0) == 1).all()
    close(hadamard @ hadamard.mT, torch.eye(12).double() * 8192 / 12)
    close(sparse.unique(), [-0.5, 0, 0.5])
    assert_mean((sparse == 0).double().flatten(), 2 / 3)


@pytest.mark.parametrize("kind", KINDS)
def test_distortion(kind):
    A = of_rank(600, 5, 3)
    S = Sketch(A, 300, kind=kind)
    stretches = scipy.linalg.svdvals(dense(S).numpy() @ scipy.linalg.orth(A)) ** 2
    close(S.distortion(A), abs(stretches - 1).max())
    assert S.distortion(A) < 0.5


def test_only_leverage_sampling_finds_a_lone_row():
    A = normal(5000, 3)
    A[:, 2] = 0
    A[7, 2] = 1e-20
    assert Sketch(A, 100, kind="uniform").distortion(A) > 0.99
    assert Sketch(A, 100, kind="leverage").distortion(A) < 0.5


@pytest.mark.parametrize("kind", OBLIVIOUS)
def test_derivatives_and_vmap(kind):
    X = normal(2, 7, 2)
    S = Sketch(X, 3, kind=kind)
    close(torch.vmap(S.__matmul__)(X), S @ X)
    close(torch.func.jacrev(S.__matmul__)(X[0, :, 0]), dense(S))
    close(torch.func.jacfwd(S.__matmul__)(X[0, :, 0]), dense(S))


@pytest.mark.parametrize("kind", ["gaussian", "norm"])
def test_error_law_of_the_product(kind):
    A, B, size = normal(2, 30) * normal(30, seed=1), normal(30, 3, seed=2), 12
    exact = A @ B
    if kind == "gaussian":
        expected = A.square().sum() * B.square().sum() + exact.square().sum()
    else:
        expected = (A.norm(dim=0) @ B.norm(dim=1)) ** 2 - exact.square().sum()
    draws = [sketched_matmul(A, B, size, kind=kind, seed=seed) for seed in range(500)]
    assert_mean(draws, exact)
    assert_mean(((draw - exact).square().sum() for draw in draws), expected / size)


def test_zero_matrices_are_sampled_uniformly():
    assert not sketched_matmul(torch.zeros(2, 5), torch.ones(5, 2), 3).any()


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda A: Sketch(A, 0), InputError),
        (lambda A: Sketch(A, 2, kind="fourier"), InputError),
        (lambda A: Sketch(A, 2, seed=0.5), InputError),
        (lambda A: Sketch(A, 2, kind=A.new_ones(4)), InputError),
        (lambda A: Sketch(A, 2, kind=A.new_tensor([1, 1, -1, 0])), InputError),
        (lambda A: Sketch(A, 2) @ A.mT, ShapeError),
        (lambda A: sketched_matmul(A, A, 2), ShapeError),
        (lambda A: sketch_error(4, 3), InputError),
    ],
)
def test_refusals(call, error):
    with pytest.raises(error):
        call(normal(4, 3))
