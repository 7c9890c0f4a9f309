import pytest
import scipy.linalg
import scipy.stats
import torch

from tests.linalg.helpers import assert_mean, close, normal, of_rank, with_spectrum
from tests.linalg.sketches.test_sketch import KINDS
from torchls.errors import InputError, NonFiniteError, RankError, ShapeError
from torchls.linalg import Sketch, randomized_svd, sketch_error
from torchls.solvers import lstsq, sketched_lstsq

X, y, SIZE = normal(60, 3), normal(60, seed=1), 20


def exact(A, b):
    solution = torch.tensor(scipy.linalg.pinv(A, rtol=1e-10)) @ b
    return solution, (A @ solution - b).square().sum()


def gaussian_draws(A, b, count=200, **options):
    options |= {"kind": "gaussian", "check": False}
    fits = (sketched_lstsq(A, b, SIZE, seed=seed, **options) for seed in range(count))
    return torch.stack([fit.solution for fit in fits])


def outer_squares(errors):
    return errors.unsqueeze(-1) * errors.unsqueeze(-2)


@pytest.mark.parametrize("kind", KINDS)
def test_solves_the_sketched_problem(kind):
    A, b = normal(2, 60, 3), normal(60, 2, seed=1)
    S = Sketch(A, SIZE, kind=kind, seed=4)
    fit = sketched_lstsq(A, b, SIZE, kind=kind, seed=4)
    close(fit.solution, torch.linalg.pinv(S @ A) @ (S @ b))
    assert fit.rank.tolist() == [3, 3]
    wide = sketched_lstsq(A.mT, b[:3, 0], SIZE, kind=kind).solution
    close(A[1].mT @ wide[1], b[:3, 0])


def test_default_size_is_within_five_percent():
    A, b = normal(20_000, 40), normal(20_000, seed=1)
    excess = (A @ sketched_lstsq(A, b).solution - b).square().sum() / exact(A, b)[1] - 1
    assert 0.01 < excess < 1.05**2 - 1


@pytest.mark.parametrize(("A", "rank"), [(X, 3), (of_rank(60, 4, 2), 2)])
def test_laws_of_the_left_sketch(A, rank):
    best, least = exact(A, y)
    errors = gaussian_draws(A, y) - best
    excess = (errors @ A.mT).square().sum(-1) / least
    assert_mean(errors, 0)
    assert_mean(outer_squares(errors), least * torch.linalg.pinv(A.mT @ A) / (SIZE - rank - 1))
    assert_mean(excess, sketch_error(SIZE, rank))
    law = scipy.stats.f(rank, SIZE - rank + 1)
    assert scipy.stats.kstest(excess * (SIZE - rank + 1) / rank, law.cdf).pvalue > 1e-3


def test_law_of_averaged_sketches():
    best, least = exact(X, y)
    errors = gaussian_draws(X, y, 60, repeats=3) - best
    assert_mean((errors @ X.mT).square().sum(-1) / least, sketch_error(SIZE, 3, repeats=3))


def test_laws_of_the_right_sketch():
    n, p = 2, 6
    A, b = normal(n, p), y[:n]
    best, _ = exact(A, b)
    errors = gaussian_draws(A, b) - best
    spread = best.square().sum() / (SIZE - n - 1)
    close(errors @ A.mT, torch.zeros(len(errors), n))
    assert_mean(errors, 0)
    assert_mean(outer_squares(errors), spread * (torch.eye(p) - torch.linalg.pinv(A) @ A))
    assert_mean(errors.square().sum(-1), spread * (p - n))


def test_law_of_quantized_responses():
    Y, bits, limit = normal(60, 4, seed=1), 2, 12.0
    lowest = exact(X, Y)[1] * (1 + sketch_error(SIZE, 3))
    added = 4 * (2 * limit / (2**bits - 1)) ** 2 / 4 * SIZE * sketch_error(SIZE, 3)
    losses = (X @ gaussian_draws(X, Y, 60, bits=bits, limit=limit) - Y).square().sum((1, 2))
    assert lowest + added / 3 < losses.mean() < lowest + added
    close(gaussian_draws(X, Y, 2, bits=40), gaussian_draws(X, Y, 2))


def test_solve_by_randomized_svd():
    A = with_spectrum(60, 40, 1 / torch.arange(1, 41))
    U = randomized_svd(A, 3, size=4, seed=2).U
    close(sketched_lstsq(A, y, 4, rank=3, seed=2).solution, exact(U @ U.mT @ A, y)[0])
    low = of_rank(60, 40, 2)
    fit = sketched_lstsq(low, y, rank=5)
    close(fit.solution, exact(low, y)[0])
    assert fit.rank == 2


def test_dependent_columns_and_exact_fits_are_solved():
    A = of_rank(60, 5, 3) * torch.logspace(-3, 3, 5)
    b = A @ normal(5)
    fit = sketched_lstsq(A, b, SIZE)
    close(fit.solution, lstsq(A, b).solution, 1e-7)
    assert fit.rank == 3


@pytest.mark.parametrize("A", [normal(9, 2), normal(2, 9)])
@pytest.mark.parametrize("options", [{}, {"kind": "uniform", "repeats": 2}, {"rank": 1}])
def test_gradients_and_devices(A, options):
    size = None if "rank" in options else 7

    def solve(A, b, check=True):
        return sketched_lstsq(A, b, size, check=check, **options).solution

    inputs = [tensor.clone().requires_grad_() for tensor in (A, y[: len(A)])]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert solve(*(tensor.to("meta") for tensor in inputs), check=False).is_meta


@pytest.mark.parametrize("kind", KINDS)
def test_one_bad_entry_is_found(kind):
    A = normal(2, 500, 3)
    A[1, 123, 1] = torch.nan
    with pytest.raises(NonFiniteError, match="batch index 1"):
        sketched_lstsq(A, normal(500), 8, kind=kind)


@pytest.mark.parametrize(
    ("A", "options", "error"),
    [
        (X, {"size": 2}, RankError),
        (X, {"size": 0}, InputError),
        (torch.eye(60, 3) * 1e-9, {"size": 10, "kind": "uniform"}, RankError),
        (of_rank(60, 70, 5), {}, RankError),
        (normal(60, 70), {"size": 50}, RankError),
        (normal(60, 70), {"bits": 4}, InputError),
        (X, {"bits": 4, "limit": 0.01}, InputError),
        (X, {"rank": 2, "repeats": 2}, InputError),
        (X[:50], {}, ShapeError),
    ],
)
def test_refusals(A, options, error):
    with pytest.raises(error):
        sketched_lstsq(A, y, **options)
