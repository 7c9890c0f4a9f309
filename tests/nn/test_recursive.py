import copy

import pytest
import scipy.linalg
import torch
from sklearn.linear_model import Ridge
from torch.utils.data import DataLoader, TensorDataset

from tests.linalg.helpers import close, normal, of_rank, with_spectrum
from torchls.errors import InputError, NonFiniteError, NotPositiveDefiniteError, ShapeError
from torchls.nn import RecursiveLeastSquares

X, Y, WEIGHTS = normal(50, 4), normal(50, 2, seed=1), normal(50, seed=2).abs()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_adding_and_removing_matches_a_refit(ridge, bias, dtype):
    layer = RecursiveLeastSquares(4, 2, ridge=ridge, bias=bias, dtype=dtype)
    for batch in DataLoader(TensorDataset(X, Y, WEIGHTS), batch_size=16):
        layer.add_rows(*batch)
    layer.remove_rows(X[:19], Y[:19], WEIGHTS[:19])
    layer.remove_rows(X[19], Y[19], WEIGHTS[19])
    x, y, weights = X[20:].numpy(), Y[20:].numpy(), WEIGHTS[20:].numpy()
    model = Ridge(ridge, fit_intercept=bias).fit(x, y, weights)
    close(layer(X), model.predict(X.numpy()))
    close(layer.loss, weights @ (y - model.predict(x)) ** 2 + ridge * (model.coef_**2).sum(1))
    assert layer.num_rows == 30


def test_shortest_fit_at_deficient_rank():
    x, y = of_rank(30, 5, 3), Y[:30, 0]
    layer = RecursiveLeastSquares(5).double()
    for n in range(1, 31):
        layer.add_rows(x[n - 1], y[n - 1])
        close(layer.solution, scipy.linalg.pinv(x[:n], rtol=1e-10) @ y[:n].numpy())
    layer.remove_rows(x[:10], y[:10])
    close(layer.solution, scipy.linalg.pinv(x[10:], rtol=1e-10) @ y[10:].numpy())
    with pytest.raises(NotPositiveDefiniteError):
        layer.remove_rows(normal(5, seed=5) / 100, y[0])


def test_ill_conditioned_rows_keep_the_accuracy_of_qr():
    x, truth = with_spectrum(200, 6, torch.logspace(0, -9, 6)), normal(6)
    layer = RecursiveLeastSquares(6).double()
    for rows in x.split(25):
        layer.add_rows(rows, rows @ truth)
    close(layer.solution, truth, 1e-6)


@pytest.mark.parametrize(
    ("method", "rows", "error"),
    [
        ("remove_rows", (10 * X[:1], Y[:1]), NotPositiveDefiniteError),
        ("remove_rows", (X[:3], Y[:3]), NotPositiveDefiniteError),
        ("remove_rows", (X / 100, Y), NotPositiveDefiniteError),
        ("add_rows", (X / 0, Y), NonFiniteError),
        ("add_rows", (X, Y[:, 0]), ShapeError),
        ("add_rows", (X, Y, -WEIGHTS), InputError),
    ],
)
def test_a_refusal_loses_nothing(method, rows, error):
    layer = RecursiveLeastSquares(4, 2).double()
    layer.add_rows(X[:6], Y[:6])
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(error):
        getattr(layer, method)(*rows)
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)


def test_a_prediction_can_backpropagate_after_an_update():
    layer, x = RecursiveLeastSquares(4).double(), X.clone().requires_grad_()
    layer.add_rows(x[:20], Y[:20, 0])
    solution, predictions = layer.solution.clone(), layer(x)
    layer.add_rows(x[20:], Y[20:, 0])
    predictions.sum().backward()
    close(x.grad, solution.expand_as(x))


def test_updates_stay_on_the_device():
    layer = RecursiveLeastSquares(4, 2, bias=True, check=False, device="meta")
    rows = [tensor.to("meta") for tensor in (X, Y, WEIGHTS)]
    layer.add_rows(*rows)
    layer.remove_rows(*rows)
    assert all(buffer.is_meta for buffer in layer.buffers())


def test_rounding_in_a_long_stream_does_not_raise_the_rank():
    x = normal(3000, 2, dtype=torch.float32) @ torch.tensor([[1.0, 0, 1], [0, 1, 1]])
    y = normal(3000, seed=1)
    layer = RecursiveLeastSquares(3)
    for batch in zip(x.split(30), y.split(30), strict=True):
        layer.add_rows(*batch)
    close(layer.solution, scipy.linalg.pinv(x.double(), rtol=1e-4) @ y.numpy())
