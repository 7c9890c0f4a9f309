import pytest
import scipy.linalg
import torch

from tests.linalg.helpers import close, normal
from torchls.errors import InputError, NonFiniteError, ShapeError
from torchls.nn import LowRankLinear

INPUTS = normal(5, 40, 8, seed=2) * torch.logspace(1, -1, 8) + 3


def linear(bias=True):
    layer = torch.nn.Linear(8, 6, bias, dtype=torch.float64)
    layer.weight.data = normal(6, 8)
    return layer


@pytest.mark.parametrize("rank", [2, 6])
def test_weights_are_the_truncated_svd(rank):
    layer = linear()
    small = LowRankLinear.from_linear(layer, rank)
    U, S, Vh = scipy.linalg.svd(layer.weight.detach())
    close(small.weight, U[:, :rank] * S[:rank] @ Vh[:rank])
    close(small(INPUTS), INPUTS @ small.weight.mT + layer.bias)


@pytest.mark.parametrize("bias", [True, False])
def test_fit_to_inputs_reaches_the_least_possible_error(bias):
    layer = linear(bias)
    outputs = layer(INPUTS).detach().flatten(0, 1)
    tail = scipy.linalg.svdvals(outputs - bias * outputs.mean(0))[2:]
    small = LowRankLinear.from_linear(layer, 2, INPUTS)
    close(torch.dist(small(INPUTS), layer(INPUTS)), scipy.linalg.norm(tail))


def test_one_sample_leaves_the_choice_to_the_weights():
    layer = linear()
    fitted = LowRankLinear.from_linear(layer, 3, INPUTS[0, 0])
    close(fitted.weight, LowRankLinear.from_linear(layer, 3).weight)
    close(fitted(INPUTS[0, 0]), layer(INPUTS[0, 0]))


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_keeps_the_layers_traits_and_the_global_generator(device):
    layer = linear().to(device, torch.bfloat16).eval().requires_grad_(False)
    state = torch.get_rng_state()
    small = LowRankLinear.from_linear(layer, 2, INPUTS.to(device), check=False)
    assert torch.equal(state, torch.get_rng_state()) and not small.training
    for parameter in small.parameters():
        assert (parameter.device.type, parameter.dtype) == (device, torch.bfloat16)
        assert not parameter.requires_grad


@pytest.mark.parametrize(
    ("rank", "inputs", "error"),
    [(7, None, InputError), (2, INPUTS.mT, ShapeError), (2, INPUTS / 0, NonFiniteError)],
)
def test_refusals(rank, inputs, error):
    with pytest.raises(error):
        LowRankLinear.from_linear(linear(), rank, inputs)
