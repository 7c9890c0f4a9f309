"""Vectors or a matrix of targets: the batch size must not decide unnoticed."""

import pytest
import torch

import torchls
from tests.linalg.helpers import close, normal
from torchls.errors import InputError, ShapeError
from torchls.nn import LeastSquares, RidgeHead

pytestmark = pytest.mark.filterwarnings("error")

EYE, QUERIES = torch.eye(5, dtype=torch.float64), normal(3, 8, seed=1)
LAYERS = [
    lambda x, y, **options: RidgeHead(0.5, **options)(x, y, QUERIES),
    lambda x, y, **options: apply(LeastSquares(0.5, **options)(x, y)),
]


def apply(solution):
    is_matrix = solution.shape[-1] != 8
    return QUERIES @ solution if is_matrix else solution @ QUERIES.mT


def hat(x):
    return QUERIES @ x.mT @ torch.linalg.inv(x @ x.mT + 0.5 * EYE)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("batch", [(), (4,), (5,), (1, 5), (5, 5)])
def test_multi_output_says_which_is_meant(layer, batch):
    x, vectors = normal(*batch, 5, 8), normal(5, 5, seed=2)
    close(layer(x, EYE, multi_output=True), hat(x))
    if batch != (4,):
        close(layer(x, vectors, multi_output=False), (hat(x) @ vectors[..., None])[..., 0])


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("batch", [(5,), (1, 5), (5, 5)])
def test_an_ambiguous_shape_warns_and_is_read_as_vectors(layer, batch):
    x, y = normal(*batch, 5, 8), normal(*batch, 5, seed=2)
    with pytest.warns(UserWarning, match="ambiguous.*multi_output"):
        close(layer(x, y), layer(x, y, multi_output=False))


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize(
    ("batch", "targets"),
    [((4,), (5, 5)), ((4,), (4, 5)), ((5,), (5,)), ((5,), (1, 5, 5)), ((3, 5), (3, 5, 5))],
)
def test_a_shape_with_one_reading_does_not_warn(layer, batch, targets):
    assert layer(normal(*batch, 5, 8), normal(*targets)).shape[: len(batch)] == batch


def test_a_solver_that_takes_only_matrices_does_not_warn():
    layer = LeastSquares(solver=torchls.solvers.two_sided_lstsq)
    assert layer(normal(5, 5, 2), EYE, normal(3, 5)).shape == (5, 2, 3)


@pytest.mark.parametrize("layer", LAYERS)
def test_refusals(layer):
    with pytest.raises(ShapeError, match=r"\(\*, 5, k\), not \(5,\)"):
        layer(normal(5, 8), normal(5), multi_output=True)
    with pytest.raises(ShapeError, match=r"\(\*, 5\), not \(5, 2\)"):
        layer(normal(5, 8), normal(5, 2), multi_output=False)
    with pytest.raises(InputError, match="multi_output"):
        layer(normal(5, 8), normal(5), multi_output="yes")
