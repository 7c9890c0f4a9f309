"""Matrix products that keep float32's precision and need no compiler, whatever torch is set to.

torch can round the inputs of products to TF32 or bfloat16. That setting belongs to the process, so
it is off from the first thread's entry into torchls until the last thread's exit.
"""

import functools
import os
import re
import shutil
import sysconfig
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

# What `torch.backends.*.matmul.fp32_precision` calls, at an eighth of the cost.
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
_BACKENDS = ("cuda", "mkldnn")  # the second serves the CPU
_EXACT = ("none", "ieee")
_MULTIPLIES = re.compile("mm|mv|matmul|linalg|cholesky|triangular|ormqr|dist|copyslices", re.I)

_lock = threading.RLock()  # a finalizer may release a hold at any moment
_holds: dict[object, int] = {}  # and their threads
_restore: Callable[[], None] | None = None


def batched_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. On CUDA, torch would compile a kernel for an inner dimension of 1."""
    return left * right if left.shape[-1] == 1 else left @ right


class ExactProducts:
    """A context without TF32. It gives whether the program around it has TF32 on."""

    def __enter__(self) -> bool:
        global _restore
        _need_no_compiler()
        with _lock:
            _holds[self] = threading.get_ident()
            if _rounds():
                _restore = _switch_off()
            return _restore is not None

    def __exit__(self, *exception: object) -> None:
        with _lock:
            _holds.pop(self, None)
            if _restore is not None:
                _restore_if_free()


def _rounds() -> bool:
    return _get("cuda", "matmul") not in _EXACT or _get("mkldnn", "matmul") not in _EXACT


def _switch_off() -> Callable[[], None]:
    """torch has an older setting and a newer one, and refuses to be asked while they differ."""
    newer = {backend: _get(backend, "matmul") for backend in _BACKENDS}
    for backend in _BACKENDS:
        _set(backend, "matmul", "ieee")
    older = torch.get_float32_matmul_precision()
    if older != "highest":
        torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for backend, precision in newer.items():
            inherited = older == "highest" and precision == _get(backend, "all")
            _set(backend, "matmul", "none" if inherited else precision)

    return restore


def _restore_if_free() -> None:
    global _restore
    if _restore is not None and not _holds:
        restore, _restore = _restore, None
        if not _rounds():  # or the program has made a newer choice
            restore()


def _forget_other_threads() -> None:
    for hold, thread in list(_holds.items()):
        if thread != threading.get_ident():
            del _holds[hold]
    _restore_if_free()
    _lock._at_fork_reinit()  # type: ignore[attr-defined]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )


def next_node_number() -> int:
    """autograd numbers the nodes of its graph as it makes them."""
    return torch.autograd._get_sequence_nr()


def keep_backward_exact(results: object, first_node: int) -> None:
    """Make exact the backward of what has gone into `results` since `next_node_number()`."""
    own = range(first_node, next_node_number())
    pending = [tensor.grad_fn for tensor in _tensors_in(results, set())] if own else []
    seen = set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen and node._sequence_nr() in own:
            seen.add(node)
            pending.extend(earlier for earlier, _ in node.next_functions)
            notes: Any = node.metadata  # a dict, though torch declares a method
            if _MULTIPLIES.search(node.name()) and __name__ not in notes:
                notes[__name__] = True
                _run_exactly(node)


def _tensors_in(value: object, seen: set[int]) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        if type(value).__module__.startswith("torchls.") and hasattr(value, "__dict__"):
            value = list(vars(value).values())
        for part in value if isinstance(value, list | tuple) else ():
            yield from _tensors_in(part, seen)


def _run_exactly(node: Node) -> None:
    running = threading.local()

    def before(_: Any) -> None:
        running.hold, running.first_node = ExactProducts(), next_node_number()
        running.hold.__enter__()

        def lifeline() -> None:
            """A node that raises never gets to `after`, but the engine then drops its callbacks."""

        weakref.finalize(lifeline, running.hold.__exit__)
        torch.autograd.Variable._execution_engine.queue_callback(lifeline)

    def after(gradients: Any, _: Any) -> None:
        running.hold.__exit__()
        keep_backward_exact(gradients, running.first_node)

    node.register_prehook(before)
    node.register_hook(after)


@functools.cache
def _need_no_compiler() -> None:
    """From 2.13 on, torch hands a CUDA `bmm` with an inner dimension of 1 to Triton, which fails
    without a C compiler and Python's headers. Its own gradient formulas
    make such products, so where they could only fail, they go back to cuBLAS for good."""
    overrides = getattr(torch.backends, "python_native", None)
    if overrides and "bmm" in overrides.get_dsl_operations("triton") and not triton_can_build():
        overrides.disable_operations("bmm")


def triton_can_build() -> bool:
    """Triton compiles a Python module in C before its first launch."""
    compilers = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    return (
        any(map(shutil.which, compilers))
        and Path(sysconfig.get_path("include"), "Python.h").exists()
    )
