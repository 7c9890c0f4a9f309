import pytest
import torch

from tests.linalg.helpers import close, normal
from torchls.errors import InputError
from torchls.nn import LeastSquares
from torchls.solvers import generalized_lstsq, total_lstsq

A, b = normal(12, 3), normal(12, seed=1)


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_weighted_ridge(ridge):
    weights = normal(12, seed=2).abs()
    gram = A.mT * weights @ A + ridge * torch.eye(3).double()
    expected = torch.linalg.solve(gram, A.mT @ (weights * b))
    close(LeastSquares(ridge, method="qr")(A, b, weights=weights), expected)


def test_variants():
    v = torch.linalg.svd(torch.column_stack([A, b])).Vh[-1]
    close(LeastSquares(solver=total_lstsq)(A, b), -v[:3] / v[3])
    variances = normal(12, seed=2).exp()
    generalized = LeastSquares(solver=generalized_lstsq)(A, b, variances.diag())
    close(generalized, LeastSquares()(A, b, weights=1 / variances))


def test_the_ridge_is_learned():
    target, layer = LeastSquares(5.0)(A, b), LeastSquares(1.0, learn_ridge=True)
    optimizer = torch.optim.Rprop(layer.parameters(), lr=0.5)
    for _ in range(25):
        optimizer.zero_grad()
        (layer(A, b) - target).square().sum().backward()
        optimizer.step()
    assert layer.ridge.item() == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize(
    "arguments",
    [
        {"ridge": -1},
        {"learn_ridge": True},
        {"solver": "total"},
        {"solver": total_lstsq, "ridge": 1},
        {"methd": "qr"},
    ],
)
def test_bad_settings_are_refused_at_once(arguments):
    with pytest.raises(InputError):
        LeastSquares(**arguments)
