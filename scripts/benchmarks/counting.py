"""Counts what an epoch would ask of a GPU: launches, bytes and waits. It needs none.

The real trainers run on meta tensors, which have shapes and no values.

- A launch is a Triton kernel, or a torch operation that computes or copies. Some of those are
  several kernels inside cuBLAS, cuSOLVER or a sort.
- An operation reads each input once and writes each output once, as if there were no cache. One
  that indexes a table touches only those rows.
- A Triton kernel's loads and stores are counted in the interpreter, on tiny ratings at the same
  rank. They are linear in the numbers of ratings, segments and rows.
"""

import contextlib
import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import scipy.optimize
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchls.completion.training.epochs import EpochLoop
from torchls.data import synthetic_ratings

aten = torch.ops.aten
META = torch.device("meta")
FREE_BYTES = 40 * 10**9

_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_READS_STATUS = {aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd, aten.linalg_pinv}
_INDEXES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_FREE = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view}
_FREE |= {aten.transpose_, aten.squeeze_, aten.unsqueeze_, aten._local_scalar_dense}
_GATHERS = {aten.index, aten.index_select, aten.gather}
_SCATTERS = {aten.index_add_, aten.index_copy_, aten.index_fill_}
_IGNORES_FIRST = {aten.copy_, aten.fill_, aten.zero_, aten.normal_, aten.zeros_like, aten.ones_like}
_IGNORES_FIRST |= {aten.full_like, aten.new_zeros, aten.new_ones, aten.new_full}


def tensors_in(values) -> list[torch.Tensor]:
    """An operation's arguments nest one level deep. torch's pytrees would take most of the time."""
    flat = (v for value in values for v in (value if isinstance(value, list | tuple) else [value]))
    return [value for value in flat if isinstance(value, torch.Tensor)]


def makes_the_host_wait(func, args, kwargs, result) -> bool:
    tensors = tensors_in([*args, result])
    if all(tensor.is_cpu for tensor in tensors):
        return False
    if func.overloadpacket in _INDEXES:  # a mask is counted, and a CPU index is copied
        return any(i is not None and (i.dtype == torch.bool or i.is_cpu) for i in args[1])
    if func.overloadpacket in (aten._to_copy, aten.copy_) and any(t.is_cpu for t in tensors):
        return tensors[-1].is_cpu or not kwargs.get("non_blocking")
    return func.overloadpacket in _READS_STATUS or not _READS_VALUES.isdisjoint(func.tags)


@dataclasses.dataclass
class Counts:
    launches: int = 0
    bytes: float = 0
    waits: int = 0


def count_epoch(trainer, ratings) -> Counts:
    """Of the first epoch, without the bytes of Triton's kernels."""
    counts, found = Counts(), []
    train_epoch = EpochLoop._train_epoch

    def counted(loop):
        counts.__init__()
        train_epoch(loop)
        found.append(dataclasses.replace(counts))
        raise _Counted

    def launch(*args, **kwargs):
        counts.launches += 1

    def enter_modes(stack):
        stack.enter_context(_FromTheHost())
        stack.enter_context(_Counting(counts))

    patches = {
        "torch.Generator": _HostGenerator,
        "torch.accelerator.current_accelerator": lambda **_: META,
        "torch.accelerator.device_count": lambda: 1,
        "torchls.completion.training.resources.free_bytes": lambda device: FREE_BYTES,
        "torchls.completion.training.epochs.EpochLoop._train_epoch": counted,
        "torchls.completion.training.streaming.ThreadPoolExecutor": functools.partial(
            ThreadPoolExecutor, initializer=enter_modes, initargs=[contextlib.ExitStack()]
        ),
    }
    if trainer.backend == "triton":
        patches["triton.runtime.jit.KernelInterface.__getitem__"] = lambda kernel, grid: launch
    with contextlib.ExitStack() as stack, contextlib.suppress(_Counted):
        for name, replacement in patches.items():
            stack.enter_context(mock.patch(name, replacement))
        enter_modes(stack)
        dataclasses.replace(trainer, device=META, progress=False).fit(ratings)
    return found[0]


class _Counted(Exception):
    pass


class _HostGenerator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        pass


class _FromTheHost(TorchFunctionMode):
    """Shows the copies that the dispatcher hides: those of lists and arrays."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(META)
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return func(*args, **kwargs | {"device": "cpu"}).to(META)
        if func is torch.Tensor.tolist:
            return func(args[0].cpu())
        return func(*args, **kwargs)


class _Counting(TorchDispatchMode):
    """What the host reads is made up: all is finite, no row is singular, and scales are 1."""

    def __init__(self, counts):
        super().__init__()
        self._counts, self._last = counts, None

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket
        if name is aten._local_scalar_dense and args[0].is_meta:
            result = self._last is aten.all if args[0].dtype == torch.bool else 1.0
        elif name is aten._to_copy and args[0].is_meta and kwargs.get("device", META) != META:
            result = torch.ones(args[0].shape, dtype=kwargs.get("dtype", args[0].dtype))
        else:
            result = func(*args, **kwargs)
        self._last = name
        self._counts.waits += makes_the_host_wait(func, args, kwargs, result)
        inputs, outputs = tensors_in(args), tensors_in([result])
        if any(t.is_meta for t in inputs + outputs) and not (func.is_view or name in _FREE):
            self._counts.launches += 1
            self._counts.bytes += _traffic(name, inputs, outputs)
        return result


def _traffic(name, inputs, outputs) -> int:
    if name in _GATHERS:
        return _size(inputs[1:]) + 2 * _size(outputs)
    if name in _SCATTERS:
        touched = inputs[1].numel() * _size(outputs) // max(len(outputs[0]), 1)
        return _size(inputs[1:]) + touched * (1 + (name is aten.index_add_))
    return _size(inputs[name in _IGNORES_FIRST :]) + _size(outputs)


def _size(tensors) -> int:
    """An expanded dimension is read once."""
    return sum(
        t.itemsize * math.prod(n for n, step in zip(t.shape, t.stride(), strict=True) if step)
        for t in tensors
        if t.is_meta
    )


@contextlib.contextmanager
def interpreted_traffic():
    """Yields the `Counts` whose bytes the interpreter's loads, stores and atomics add to."""
    from triton.runtime.interpreter import InterpreterBuilder

    counts = Counts()

    def counting(method, pointers_at, mask_at, passes):
        def counted(*args):
            width = max(args[pointers_at].get_element_ty().primitive_bitwidth // 8, 1)
            counts.bytes += passes * width * np.count_nonzero(args[mask_at].data)
            return method(*args)

        return counted

    accesses = {"masked_load": (1, 2, 1), "masked_store": (1, 3, 1), "atomic_rmw": (2, 4, 2)}
    with contextlib.ExitStack() as stack:
        for name, places in accesses.items():
            counted = counting(getattr(InterpreterBuilder, f"create_{name}"), *places)
            stack.enter_context(mock.patch.object(InterpreterBuilder, f"create_{name}", counted))
        yield counts


def triton_bytes(trainer, ratings) -> float:
    from torchls.kernels.rows.on_triton import segments

    def sizes(ratings):
        lengths = torch.cat([ratings.table.counts(side) for side in ("user", "item")])
        return [len(ratings), int((-(-lengths // segments.LONGEST)).sum()), len(lengths)]

    trainer = dataclasses.replace(trainer, device="cpu", epochs=1, memory_budget=None)
    tiny, measured = [], []
    for users, items, longest in [(1, 2, 9), (2, 2, 9), (2, 2, 1), (2, 3, 2)]:
        complete = synthetic_ratings(users, items, users * items)
        with mock.patch.object(segments, "LONGEST", longest), interpreted_traffic() as counts:
            trainer.fit(complete)
            tiny.append(sizes(complete))
            measured.append(counts.bytes)
    rates, misfit = scipy.optimize.nnls(np.array(tiny, dtype=float), np.array(measured))
    assert misfit < 0.002 * max(measured), "the traffic is not linear in these sizes"
    return float(rates @ sizes(ratings))
