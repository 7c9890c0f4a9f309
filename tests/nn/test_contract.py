"""The habits of `torch.nn` that every layer keeps."""

import copy
import pickle

import pytest
import torch

from tests.linalg.helpers import close, normal
from torchls.nn import FoldIn, LeastSquares, LowRankLinear, RecursiveLeastSquares, RidgeHead

X, Y = normal(6, 3), normal(6, 2, seed=1)
# How to build each layer, and what to call it with.
LAYERS = {
    "LeastSquares": (lambda **kw: LeastSquares(0.5, True, check=False, **kw), (X, Y)),
    "RidgeHead": (lambda **kw: RidgeHead(0.5, True, bias=True, check=False, **kw), (X, Y, X)),
    "FoldIn": (lambda **kw: FoldIn(0.5, True, ridge_per_rating=0.1, check=False, **kw), (X, Y.mT)),
    "LowRankLinear": (lambda **kw: LowRankLinear(3, 4, 2, **kw), (X,)),
    "RecursiveLeastSquares": (lambda **kw: RecursiveLeastSquares(3, 2, check=False, **kw), (X,)),
}
pytestmark = pytest.mark.parametrize("name", LAYERS)


def trained(name):
    """A float64 layer whose state is not that of a new one, and its inputs."""
    build, inputs = LAYERS[name]
    layer = build(dtype=torch.float64)
    for parameter in layer.parameters():
        parameter.data += 0.25
    if isinstance(layer, RecursiveLeastSquares):
        layer.add_rows(X, Y)
    return layer, inputs


def test_state_travels(name):
    layer, inputs = trained(name)
    loaded = LAYERS[name][0]().double()
    loaded.load_state_dict(layer.state_dict())
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(*inputs), layer(*inputs))
    assert repr(layer).startswith(name) and "=" in repr(layer)


def test_reset_parameters(name):
    layer, inputs = trained(name)
    before = layer(*inputs)
    layer.reset_parameters()
    assert not torch.allclose(layer(*inputs), before)


def test_moves_to_another_device(name):
    layer, inputs = trained(name)
    shape = layer(*inputs).shape
    for moved in (layer.to("meta"), LAYERS[name][0](device="meta", dtype=torch.float64)):
        output = moved(*(tensor.to("meta") for tensor in inputs))
        assert output.is_meta and output.shape == shape


def test_gradients_reach_inputs_and_parameters(name):
    layer, inputs = trained(name)
    names = dict(layer.named_parameters())

    def call(*tensors):
        parameters = dict(zip(names, tensors[len(inputs) :], strict=True))
        return torch.func.functional_call(layer, parameters, tensors[: len(inputs)])

    tensors = [tensor.detach().clone().requires_grad_() for tensor in (*inputs, *names.values())]
    assert torch.autograd.gradcheck(call, tensors, fast_mode=True)


def test_autocast_vmap_and_compile(name):
    layer, inputs = trained(name)
    expected = layer(*inputs)
    close(torch.vmap(layer)(*(tensor.unsqueeze(0) for tensor in inputs))[0], expected)
    close(torch.compile(layer, backend="eager")(*inputs), expected)
    with torch.autocast("cpu"):
        output = layer.float()(*(tensor.bfloat16() for tensor in inputs))
    close(output.double(), expected, 0.1)
