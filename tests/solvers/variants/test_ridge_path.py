"""The ridge path against refits."""

import pytest
import torch

from tests.solvers.problems import (
    assert_derivatives,
    assert_near,
    positive,
    randn,
    ridge_formula,
    with_singular_values,
)
from torchls.errors import InputError, NoSolutionError
from torchls.solvers import ridge_path

tall_and_wide = pytest.mark.parametrize("shape", [(8, 3), (4, 7)], ids=str)


@tall_and_wide
def test_matches_refits(shape):
    A, b, weights, ridges = randn(*shape), randn(shape[0], 2), positive(shape[0]), [0.01, 1, 30]
    weights[0] = 0
    path = ridge_path(A, b, ridges, weights=weights)
    for place, ridge in enumerate(ridges):
        refits = [ridge_formula(A, b, ridge, weights * keep) for keep in 1 - torch.eye(shape[0])]
        held_out = b - torch.stack([row @ refit for row, refit in zip(A, refits, strict=True)])
        assert_near(path.solutions[place], ridge_formula(A, b, ridge, weights))
        assert_near(path.loo_residuals[place], held_out)
        assert_near(path.loo_error[place], weights @ held_out.square().mean(-1) / weights.sum())


def test_worked_example():
    path = ridge_path(
        torch.tensor([[-3.0, -4], [4, 6], [1, 1]]).double(), torch.tensor([1, -1, 0]), [0]
    )
    assert_near(9 * path.leverage, [[5, 8, 5]])
    assert_near(path.loo_residuals, [[0.5, 1, 0.5]])


def test_batches():
    A, b = randn(2, 8, 3), randn(2, 8)
    for batched, single in zip(
        ridge_path(A, b, [0, 1]), ridge_path(A[1], b[1], [0, 1]), strict=True
    ):
        assert_near(batched[1], single)


def test_wide_float32_with_a_tiny_ridge():
    A, b = randn(6, 100), randn(6)
    inverse = (A @ A.mT).inverse()
    path = ridge_path(A.float(), b.float(), [1e-8])
    assert_near(path.loo_residuals[0], inverse @ b / inverse.diagonal(), 1e-4)


@tall_and_wide
def test_derivatives_at_repeated_singular_values(shape):
    inputs = with_singular_values(*shape, [2, 2]), randn(shape[0]), positive(2), positive(shape[0])
    assert_derivatives(lambda *given: ridge_path(*given[:3], weights=given[3])[:2], *inputs)


def test_refusals():
    with pytest.raises(NoSolutionError, match="leverage 1"):
        ridge_path(randn(3, 5), randn(3), [0.0, 1.0])
    with pytest.raises(InputError, match="at least 0"):
        ridge_path(randn(5, 3), randn(5), [-1.0])
