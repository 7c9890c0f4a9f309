"""State that half precision would destroy stays in float32, however the layer is converted."""

import pickle

import pytest
import torch

from tests.linalg.helpers import close, normal
from torchls import lstsq, stats
from torchls.nn import FoldIn, LeastSquares, RecursiveLeastSquares, RidgeHead

X, Y = normal(6, 3).float(), normal(6, 2, seed=1).float()
CALLS = {LeastSquares: (X, Y), RidgeHead: (X, Y, X), FoldIn: (X, Y.mT)}


def loaded(build):
    layer = build(device="meta")
    state = build().state_dict()
    floats = {name: value.half() for name, value in state.items() if value.is_floating_point()}
    layer.load_state_dict(state | floats, assign=True)
    return layer


def unpickled(build):
    layer = build()
    for tensor in layer.state_dict(keep_vars=True).values():
        tensor.data = tensor.data.half() if tensor.is_floating_point() else tensor.data
    return pickle.loads(pickle.dumps(layer))


CONVERSIONS = {
    "half": lambda build: build().half(),
    "inside a network": lambda build: torch.nn.Sequential(build()).to(torch.bfloat16)[0],
    "type": lambda build: build().type(torch.float16),
    "constructor": lambda build: build(dtype=torch.bfloat16),
    "load_state_dict": loaded,
    "pickle": unpickled,
}
conversions = pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)


@conversions
@pytest.mark.parametrize("kind", CALLS)
def test_a_small_learned_ridge_keeps_its_value_and_gradient(kind, convert):
    layer, exact = convert(lambda **options: kind(1e-8, True, **options)), kind(1e-8, True)
    inputs = [tensor.half() for tensor in CALLS[kind]]
    for each in (layer, exact):
        each(*inputs).square().sum().backward()
    assert layer.log_ridge.dtype == torch.float32
    assert layer.ridge.item() == pytest.approx(1e-8, rel=0.01)
    assert layer.log_ridge.grad.item() == pytest.approx(exact.log_ridge.grad.item(), rel=0.01)
    assert exact.log_ridge.grad != 0


@conversions
def test_a_stream_goes_on_in_float32(convert):
    layer = convert(lambda **options: RecursiveLeastSquares(3, 2, ridge=0.25, **options))
    x, y = X.bfloat16(), Y.bfloat16()
    layer.add_rows(x, y)
    layer.remove_rows(x[:1], y[:1])
    close(layer(x), x.float() @ lstsq(x[1:], y[1:], ridge=0.25).solution, 1e-5)
    assert (layer.num_rows.dtype, layer.num_rows) == (torch.int64, 5)


def test_converting_rounds_nothing():
    layer = RecursiveLeastSquares(3, 2)
    layer.add_rows(X, Y)
    before = layer(X)
    assert torch.equal(layer.bfloat16()(X), before)
    assert layer.double().solution.dtype == torch.float64


def test_a_lent_half_precision_parameter():
    layer = LeastSquares(1e-8, True)
    lent = layer.log_ridge.detach().half().requires_grad_()
    solution = torch.func.functional_call(layer, {"log_ridge": lent}, (1e-4 * X, Y))
    close(solution, lstsq(1e-4 * X, Y, ridge=lent.float().exp()).solution, 1e-2)


def test_a_gaussian_process_keeps_its_settings_but_its_mean_converts():
    process = stats.GaussianProcess(noise=1e-8, mean=torch.nn.Linear(3, 1)).half()
    assert process.noise.item() == pytest.approx(1e-8, rel=1e-5)
    assert process.kernel.gamma.dtype == torch.float32
    assert process.mean.weight.dtype == torch.float16
