"""`lstsq` and the solving layers as operators: compiled, exported, and checked by torch."""

import io

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.linalg.helpers import close, normal
from torchls import lstsq
from torchls.errors import InputError, NonFiniteError
from torchls.nn import FoldIn, LeastSquares, RidgeHead


class Call(torch.nn.Module):
    def __init__(self, function, layer=None):
        super().__init__()
        self.function, self.layer = function, layer

    def forward(self, A, b):
        return self.function(self.layer, 2 * A, b).sin()


def layers(**settings):
    """Each takes A (batch, 6, 4) and b (batch, 6)."""
    learned = {"ridge": 0.5, "learn_ridge": True, "dtype": torch.float64, **settings}
    return {
        "LeastSquares": Call(lambda f, A, b: f(A, b, weights=b.exp()), LeastSquares(**learned)),
        "RidgeHead": Call(lambda f, A, b: f(A, b, A[:, :3]), RidgeHead(bias=True, **learned)),
        "labels": Call(
            lambda f, A, b: f(A.mT, torch.arange(4), b.unsqueeze(1)),
            RidgeHead(num_classes=4, **settings),
        ),
        "FoldIn": Call(
            lambda f, A, b: f(A[0], b, b > -0.5), FoldIn(ridge_per_rating=0.1, **learned)
        ),
    }


MODULES = layers() | {
    "deficient": Call(lambda _, A, b: lstsq(torch.cat([A, A], -1), b).solution),
    "truncated": Call(lambda _, A, b: lstsq(A, b[0].outer(b[0, :2]), rank=2).solution),
    "complex": Call(lambda _, A, b: lstsq(torch.complex(A, A.cos()), b).solution.abs()),
}


def inputs(batch):
    return normal(batch, 6, 4).requires_grad_(), normal(batch, 6, seed=1).requires_grad_()


def with_gradients(module, given):
    output = module(*given)
    return output, torch.autograd.grad(output.sum(), [*given, *module.parameters()])


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.calls.append((operation, args))
        return operation(*args, **kwargs or {})


def exported(name):
    batch = {0: torch.export.Dim("batch")}
    return torch.export.export(MODULES[name], inputs(3), dynamic_shapes=(batch, batch))


@pytest.mark.parametrize("name", ["LeastSquares", "RidgeHead", "FoldIn"])
def test_one_graph_serves_every_batch_size(name):
    torch.compiler.reset()
    compiled = torch.compile(MODULES[name], backend="aot_eager", fullgraph=True, dynamic=True)
    for batch, stance in [(7, "default"), (9, "fail_on_recompile")]:
        with torch.compiler.set_stance(stance):
            ours = with_gradients(compiled, inputs(batch))
        torch.testing.assert_close(ours, with_gradients(MODULES[name], inputs(batch)))


@pytest.mark.parametrize("name", MODULES)
def test_export(name):
    module = exported(name).module()
    torch.testing.assert_close(*(with_gradients(m, inputs(5)) for m in (module, MODULES[name])))


def test_an_exported_program_is_stored_and_keeps_every_derivative():
    torch.export.save(exported("RidgeHead"), file := io.BytesIO())
    module, given = torch.export.load(file).module(), inputs(2)
    assert torch.autograd.gradcheck(module, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(module, given, fast_mode=True)
    close(*(torch.func.jacfwd(each)(*given) for each in (module, MODULES["RidgeHead"])))


@pytest.mark.parametrize("name", ["LeastSquares", "RidgeHead", "FoldIn"])
def test_opcheck(name):
    module = exported(name).module()
    with Recorder() as recorder:
        with_gradients(module, inputs(2))
    forward, backward = (call for call in recorder.calls if call[0].namespace == "torchls")
    leaves = [
        x.detach().requires_grad_(x.requires_grad) if torch.is_tensor(x) else x for x in forward[1]
    ]
    torch.library.opcheck(forward[0], leaves)
    torch.library.opcheck(*backward, test_utils=["test_schema", "test_faketensor"])


def test_a_compiled_graph_checks_values_and_multiplies_exactly(monkeypatch):
    head, (A, _) = RidgeHead(num_classes=6), inputs(3)
    A, labels = A.detach().float().requires_grad_(), torch.arange(6)
    compiled = torch.compile(head, backend="aot_eager", fullgraph=True)
    with torch.autocast("cpu"):
        assert torch.equal(compiled(A, labels, A), head(A, labels, A))
    with pytest.raises(NonFiniteError, match="query_x"):
        compiled(A, labels, A / 0)
    with pytest.raises(InputError, match="out of range"):
        compiled(A, labels + 1, A)

    seen, product = [], torch.Tensor.__matmul__

    def spy(*pair):
        seen.append(torch.get_float32_matmul_precision())
        return product(*pair)

    torch.set_float32_matmul_precision("high")
    try:
        compiled(A, labels, A).sum().backward()
        monkeypatch.setattr(torch.Tensor, "__matmul__", spy)
        compiled(A, labels, A).sum().backward()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert set(seen) == {"highest"}


def test_transforms_run_between_graphs():
    def loss(A, b):
        return lstsq(A, b).solution.square().sum()

    function = torch.func.vmap(loss)
    close(torch.compile(function, backend="eager")(*inputs(2)), function(*inputs(2)))


@pytest.mark.parametrize("name", layers())
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_positive_ridge_without_checks_reads_no_value(name, dtype):
    given = [tensor.to(dtype) for tensor in inputs(3)]
    with Recorder() as recorder:
        blind = with_gradients(layers(check=False)[name], given)
    reads = ("_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors", "_linalg_svd")
    assert [call for call, _ in recorder.calls if call.overloadpacket.__name__ in reads] == []
    torch.testing.assert_close(blind, with_gradients(layers()[name], given), rtol=1e-4, atol=1e-4)
