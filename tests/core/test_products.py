"""TF32 is off within torchls, and as the program set it outside."""

import contextlib
import os
import threading
from types import SimpleNamespace

import pytest
import torch

from torchls._core import products
from torchls._core.autodiff import full_precision
from torchls._core.products import ExactProducts, batched_product

CUDA, CPU = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(CUDA, "allow_tf32", True),
    "matmul": lambda: setattr(CUDA, "fp32_precision", "tf32"),
    "everything": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "untouched": lambda: None,
}

pytestmark = pytest.mark.usefixtures("precision_reset")


def settings():
    found = [CUDA.fp32_precision, CPU.fp32_precision]
    for older in (torch.get_float32_matmul_precision, lambda: CUDA.allow_tf32):
        with contextlib.suppress(RuntimeError):  # once the newer setting has been used
            found.append(older())
    return found


def exact():
    return settings() in (["ieee", "ieee", "highest", False], ["none", "none", "highest", False])


@pytest.mark.parametrize("way", WAYS)
def test_off_inside_and_restored_even_after_an_error(way):
    WAYS[way]()
    before = settings()
    with pytest.raises(KeyError), ExactProducts() as rounds:
        assert full_precision(exact)() and exact() and rounds == (way != "untouched")
        raise KeyError
    assert settings() == before


def test_an_inherited_setting_stays_inherited():
    WAYS["everything"]()
    full_precision(exact)()
    torch.backends.fp32_precision = "ieee"
    assert exact()


def test_a_choice_made_meanwhile_stands():
    WAYS["high"]()
    full_precision(WAYS["medium"])()
    assert torch.get_float32_matmul_precision() == "medium"


@contextlib.contextmanager
def another_thread_inside():
    inside, leave = threading.Event(), threading.Event()
    thread = threading.Thread(target=full_precision(lambda: (inside.set(), leave.wait())))
    thread.start()
    inside.wait()
    try:
        yield
    finally:
        leave.set()
        thread.join()


def test_the_last_thread_to_leave_restores_it():
    WAYS["high"]()
    with contextlib.ExitStack() as later:
        with another_thread_inside():
            later.enter_context(ExactProducts())
        assert exact()
    assert CUDA.allow_tf32


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_threads():
    WAYS["high"]()
    with another_thread_inside():
        if (child := os.fork()) == 0:
            os._exit(0 if full_precision(exact)() and CUDA.allow_tf32 else 1)
        assert os.waitpid(child, 0)[1] == 0


def test_a_backward_pass_that_fails_restores_it():
    WAYS["high"]()
    x = torch.ones(2, 2, requires_grad=True) * 2
    y = full_precision(torch.mm)(x, x)
    x.add_(1)
    with pytest.raises(RuntimeError, match="inplace"):
        y.sum().backward()
    assert CUDA.allow_tf32


@pytest.mark.parametrize("inner", [1, 3])
def test_batched_product(inner):
    left, right = torch.randn(2, 4, inner), torch.randn(2, inner, 5)
    torch.testing.assert_close(batched_product(left, right), torch.bmm(left, right))


@pytest.mark.parametrize(("compiler", "disabled"), [("no-such-compiler", ["bmm"]), ("sh", [])])
def test_without_a_compiler_outer_products_do_not_go_to_triton(compiler, disabled, monkeypatch):
    calls = []
    overrides = SimpleNamespace(
        get_dsl_operations=lambda language: ["bmm"], disable_operations=calls.append
    )
    monkeypatch.setitem(vars(torch.backends), "python_native", overrides)
    monkeypatch.setattr(products.Path, "exists", lambda path: True)
    monkeypatch.setenv("CC", compiler)
    products._need_no_compiler.cache_clear()
    full_precision(exact)()
    assert calls == disabled
