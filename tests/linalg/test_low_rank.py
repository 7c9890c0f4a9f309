import pytest
import torch
from sklearn.utils.extmath import randomized_svd as sklearn_svd

from tests.linalg.helpers import assert_orthonormal, close, normal, of_rank, with_spectrum
from torchls.errors import InputError, RankError
from torchls.linalg import Sketch, column_sampled_svd, randomized_svd, truncated_svd

SPECTRUM = 1 / torch.arange(1, 101).double()
A = with_spectrum(150, 100, SPECTRUM)


def remainder(A, factors):
    U, S, Vh = map(torch.as_tensor, factors)
    return A - U * S.unsqueeze(-2) @ Vh


@pytest.mark.parametrize("rank", [0, 7])
def test_truncation_leaves_the_tail(rank):
    rest = remainder(A, truncated_svd(A, rank))
    close(rest.norm(), SPECTRUM[rank:].norm())
    close(torch.linalg.matrix_norm(rest, 2), SPECTRUM[rank])


@pytest.mark.parametrize("power_iterations", [0, 1, 20])
@pytest.mark.parametrize("matrix", [A, A.mT], ids=["tall", "wide"])
def test_randomized_svd_is_a_projection(matrix, power_iterations):
    U, S, Vh = randomized_svd(matrix, 5, power_iterations=power_iterations)
    assert_orthonormal(U)
    assert_orthonormal(Vh.mT)
    assert (SPECTRUM[:5] + 1e-12 >= S).all()
    close(U.mT @ matrix, S.unsqueeze(-1) * Vh)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("rank", [0, 2, 6])
def test_randomized_svd_is_exact_at_low_rank(rank, scale):
    low = of_rank(60, 40, rank, dtype=torch.float32) * scale
    close(remainder(low, randomized_svd(low, 6)) / scale, torch.zeros(60, 40))


def test_tiny_singular_values_survive_the_iterations():
    spectrum = torch.logspace(0, -13, 40).double()
    S = randomized_svd(with_spectrum(200, 150, spectrum), 36, size=38).S
    close(S / spectrum[:36], torch.ones(36), 1e-3)


def test_randomized_svd_is_as_close_as_scikit_learns():
    ours = remainder(A, randomized_svd(A, 5, power_iterations=2)).norm()
    assert ours <= remainder(A, sklearn_svd(A.numpy(), 5, n_iter=2, random_state=0)).norm()


def test_error_laws_of_the_range_finder():
    k, m = 4, 16
    draws = (randomized_svd(A, m, size=m, power_iterations=0, seed=seed) for seed in range(30))
    rests = torch.stack([remainder(A, draw) for draw in draws])
    assert rests.square().sum((1, 2)).mean() <= SPECTRUM[k:].square().sum() * (m - 1) / (m - k - 1)
    spectral_bound = (1 + 4 * (m * 100) ** 0.5 / (m - k - 1)) * SPECTRUM[k]
    assert torch.linalg.matrix_norm(rests, 2).mean() <= spectral_bound


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_input(layout):
    matrix = A * (normal(150, 100) > 1)
    close(randomized_svd(matrix.to_sparse(layout=layout), 4).S, randomized_svd(matrix, 4).S)


@pytest.mark.parametrize("seed", range(5))
def test_column_sampling_meets_its_bounds(seed):
    k, m = 3, 40
    rest = remainder(A, column_sampled_svd(A, k, m, seed=seed))
    C = (Sketch(A.mT, m, kind="norm", seed=seed) @ A.mT).mT
    U = torch.linalg.svd(C).U[:, :k]
    close(rest, A - U @ U.mT @ A)
    G = A @ A.mT - C @ C.mT
    spectral = torch.linalg.matrix_norm(rest, 2) ** 2
    assert spectral <= SPECTRUM[k] ** 2 + 2 * torch.linalg.matrix_norm(G, 2)
    assert rest.norm() ** 2 <= SPECTRUM[k:].norm() ** 2 + 2 * k**0.5 * G.norm()


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: truncated_svd(A, 101), InputError),
        (lambda: randomized_svd(A, 0), InputError),
        (lambda: randomized_svd(A, 5, size=4), InputError),
        (lambda: randomized_svd(A, 5, size=101), InputError),
        (lambda: column_sampled_svd(of_rank(9, 9, 2), 3, 8), RankError),
    ],
)
def test_refusals(call, error):
    with pytest.raises(error):
        call()
