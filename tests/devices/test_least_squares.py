"""Solvers, factorizations, layers and fits give on a device what they give on the CPU.

Their own tests run them on meta tensors with `check=False`. These run the checks and the branches
that depend on values too, and refuse a CPU tensor in any operation.
"""

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.linalg.test_contract import CALLS, example
from tests.nn.test_contract import LAYERS
from tests.solvers.variants.test_variants import VARIANTS, A, b
from torchls import linalg, nn, solvers, stats
from torchls.errors import NonFiniteError
from torchls.solvers._methods import METHODS


def rank_deficient(A):
    return torch.cat([A, A[:, :1]], dim=1)


def operator(A):
    return solvers.LinearOperator(lambda x: A @ x, lambda y: A.mT @ y, A.shape)


def weighted(method):
    return lambda A, b: solvers.lstsq(A, b, method, ridge=0.1, weights=b.exp()).solution


def recursive(A, b):
    layer = nn.RecursiveLeastSquares(4, bias=True, ridge=0.1, device=A.device, dtype=A.dtype)
    layer.add_rows(A, b)
    layer.remove_rows(A[:2], b[:2])
    return layer(A)


def compressed(A, b):
    layer = torch.nn.Linear(4, 9, device=A.device, dtype=A.dtype)
    layer.load_state_dict({"weight": A, "bias": b})
    return nn.LowRankLinear.from_linear(layer, 2)(A)


def estimates(fit):
    assert fit.summary()
    return fit.params, fit.bse, fit.pvalues


DIFFERENTIABLE = {
    **{f"lstsq by {method}": weighted(method) for method in METHODS},
    "rank-deficient": lambda A, b: solvers.lstsq(rank_deficient(A), b).solution,
    "precise": lambda A, b: solvers.lstsq(A, b, precise=True).solution,
    "operator": lambda A, b: solvers.lstsq(operator(A.detach()), b).solution,
    "factorize": lambda A, b: solvers.factorize(A).solve_gram(b[:4]),
    "minimum norm": lambda A, b: solvers.minimum_norm_lstsq(A.mT, b[:4]).solution,
    "two-sided": lambda A, b: solvers.two_sided_lstsq(A, b.outer(b), A.mT).solution,
    "ridge path": lambda A, b: solvers.ridge_path(A, b, [0.1, 1.0]).loo_error,
    "sketched": lambda A, b: solvers.sketched_lstsq(A, b, 8, kind="gaussian").solution,
    "classes": lambda A, b: nn.RidgeHead(num_classes=2)(A, (b > 0).long(), A),
}
OTHERS = {
    "descent": lambda A, b: solvers.descent_lstsq(A, b, tolerance=1e-2).solution,
    "quantized": lambda A, b: linalg.quantize(A, 4).dequantize(),
    "null space": lambda A, b: linalg.projector(linalg.basis(rank_deficient(A), "null")),
    "recursive": recursive,
    "compressed": compressed,
    "ols": lambda A, b: estimates(stats.ols(A, b)),
    "glm": lambda A, b: estimates(stats.glm(A, b.exp().round(), family="poisson")),
}


def assert_same_on(device, function, *inputs, gradients=True):
    results = []
    for place in (device, torch.device("cpu")):
        given = [tensor.detach().to(place).requires_grad_(gradients) for tensor in inputs]
        outputs = tree_leaves(function(*given))
        if gradients:
            total = sum(output.square().sum() for output in outputs if output.requires_grad)
            outputs += torch.autograd.grad(total, given, materialize_grads=True)
        assert {output.device for output in outputs} == {place}
        results.append([output.detach().cpu() for output in outputs])
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", DIFFERENTIABLE | OTHERS)
def test_solvers_and_fits(name, device):
    assert_same_on(device, (DIFFERENTIABLE | OTHERS)[name], A, b, gradients=name not in OTHERS)


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name, device):
    function, extras = VARIANTS[name]
    assert_same_on(device, lambda *given: function(*given).solution, A, b, *extras)


@pytest.mark.parametrize("name", CALLS)
def test_factorizations(name, device):
    assert_same_on(device, CALLS[name], example())


@pytest.mark.parametrize("name", LAYERS)
def test_layers(name, device):
    build, inputs = LAYERS[name]
    state = build(dtype=torch.float64).state_dict()

    def call(*given):
        layer = build(device=given[0].device, dtype=torch.float64)
        layer.load_state_dict(state)
        return layer(*given)

    assert_same_on(device, call, *inputs)


def test_a_refusal_names_the_batch_member(device):
    with pytest.raises(NonFiniteError, match="batch index 1"):
        solvers.lstsq(torch.stack([A, A / 0]).to(device), b.to(device))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.__setitem__(torch.tensor([0, 1]), torch.ones(2)),
        lambda x: x.normal_(generator=torch.Generator()),
        lambda x: x.numpy(),
    ],
)
def test_the_device_refuses_mistakes(mistake, device):
    with pytest.raises((RuntimeError, TypeError), match=r"device|numpy"):
        mistake(torch.ones(3, device=device))
