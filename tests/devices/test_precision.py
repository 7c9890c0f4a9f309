"""In a program that has turned TF32 on, none of torchls's float32 products may use it."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from scripts.benchmarks.counting import tensors_in
from tests.devices import test_least_squares as least_squares
from tests.devices.recommenders import MODELS, NEWCOMERS, answers, fit

aten = torch.ops.aten
PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_, aten.mv}
PRODUCTS |= {aten.linalg_solve_triangular, aten.cholesky_solve, aten._euclidean_dist}


class Rounded(TorchDispatchMode):
    """Lists the products whose inputs CUDA could round."""

    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in PRODUCTS and torch.backends.cuda.matmul.allow_tf32:
            self.operations += [str(func)] * (tensors_in(args)[0].dtype == torch.float32)
        return func(*args, **kwargs or {})


@pytest.fixture(autouse=True)
def nothing_is_rounded(precision_reset):
    torch.set_float32_matmul_precision("high")
    with Rounded() as rounded:
        yield rounded
    assert rounded.operations == []
    assert torch.get_float32_matmul_precision() == "high"


def differentiate_twice(function, *inputs):
    inputs = [tensor.detach().float().requires_grad_() for tensor in inputs]
    outputs = tree_leaves(function(*inputs))
    for _ in range(2):
        total = sum(output.square().sum() for output in outputs if output.requires_grad)
        outputs = torch.autograd.grad(total, inputs, create_graph=True, materialize_grads=True)


def test_the_programs_own_products_keep_tf32(nothing_is_rounded):
    def around(A, b):
        return A @ least_squares.solvers.lstsq(A @ A.mT @ A, b).solution

    differentiate_twice(around, least_squares.A, least_squares.b)
    assert len(nothing_is_rounded.operations) > 3  # those of the forward pass
    nothing_is_rounded.operations.clear()


@pytest.mark.parametrize("name", sorted(least_squares.DIFFERENTIABLE.keys() - {"operator"}))
def test_solvers(name):
    differentiate_twice(least_squares.DIFFERENTIABLE[name], least_squares.A, least_squares.b)


# Left out: those for which the table itself multiplies.
@pytest.mark.parametrize(
    "name", sorted(least_squares.VARIANTS.keys() - {"generalized", "mgs", "householder"})
)
def test_variants(name):
    function, extras = least_squares.VARIANTS[name]
    inputs = least_squares.A, least_squares.b, *extras
    differentiate_twice(lambda *given: function(*given).solution, *inputs)


@pytest.mark.parametrize("name", least_squares.CALLS)
def test_factorizations(name):
    differentiate_twice(least_squares.CALLS[name], least_squares.example())


@pytest.mark.parametrize("name", [*MODELS, "implicit by cg, streamed", "descent"])
def test_trainers_and_models(name, device):
    model = fit(name, device, dtype=torch.float32)
    if name in MODELS:
        answers(model.fold_in(NEWCOMERS))
