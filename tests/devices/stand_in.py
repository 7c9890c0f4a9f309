"""A stand-in for a GPU, which computes on the CPU but keeps CUDA's rules about devices.

Its tensors report the device "meta". Unlike meta or fake tensors they hold values, so code that
branches on values runs to its end, and its results can be compared.
"""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from scripts.benchmarks.counting import tensors_in

aten = torch.ops.aten
DEVICE = torch.device("meta")

_COPIES = {aten.copy_, aten._to_copy}
_TAKE_CPU_INDICES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class DeviceError(RuntimeError):
    """CUDA would refuse this operation."""


class Remote(torch.Tensor):
    is_meta = False  # or torchls would skip what needs values
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        remote.held = held
        return remote

    def __repr__(self):
        return f"Remote({self.held})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def numpy(self, *, force=False):
        return self.cpu().numpy(force=True) if force else super().numpy()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _held(value):
    if isinstance(value, list | tuple):
        return [*map(_held, value)]
    return value.held if _is_remote(value) else value


def _wrapped(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_wrapped, value))
    return Remote(value) if isinstance(value, torch.Tensor) else value


def _run(func, args, kwargs):
    tensors = tensors_in([*args, *kwargs.values()])
    target = kwargs.get("device")
    if not any(map(_is_remote, tensors)) and target != DEVICE:
        return func(*args, **kwargs)
    _check_devices(func, args, kwargs, tensors)
    held_kwargs = {name: _held(value) for name, value in kwargs.items()}
    if target is not None:
        held_kwargs["device"] = torch.device("cpu")
    result = func(*_held(args), **held_kwargs)
    if target not in (None, DEVICE) or (func is aten.copy_.default and not _is_remote(args[0])):
        return result
    if func._schema.is_mutable:
        return return_and_correct_aliasing(func, args, kwargs, _wrapped(result))
    return _wrapped(result)


def _is_remote(value):
    return isinstance(value, Remote)


def _check_devices(func, args, kwargs, tensors):
    if func.overloadpacket in _COPIES or "device" in kwargs:
        return
    if func.overloadpacket in _TAKE_CPU_INDICES and _is_remote(args[0]):
        tensors = [args[0], *args[2:3]]
    written = tensors[:1] if func._schema.is_mutable else []
    # A CPU tensor with no dimensions counts as a number, except in linear algebra.
    strict = "linalg" in func.__name__
    checked = written + [tensor for tensor in tensors if strict or tensor.dim()]
    if not all(map(_is_remote, checked)):
        raise DeviceError(f"{func} got tensors on the CPU and on the device")


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Handles what the dispatcher hides: tensors made from lists or arrays, and generators."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and _is_remote(args[0]):
            kwargs = {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            func, args = torch.tensor, args[1:]
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and _is_remote(args[0]):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = [torch.tensor(i) if isinstance(i, list) and i else i for i in index]
            args = (args[0], tuple(index), *args[2:])
        result = func(*args, **kwargs)
        generator = kwargs.get("generator")
        if generator is not None and getattr(generator, "remote", False) != _is_remote(result):
            raise DeviceError(f"{func} got a generator of another device")
        return result


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.remote = torch.device(device) == DEVICE


def _enter_modes(stack):
    stack.enter_context(_Functions())
    stack.enter_context(_Operations())


@contextlib.contextmanager
def stand_in():
    """Within this, `DEVICE` works as a device for tensors, generators and trainers."""
    patches = {
        "torch.Generator": _Generator,
        "torch.accelerator.current_accelerator": lambda **_: DEVICE,
        "torch.accelerator.device_count": lambda: 1,
        # Modes belong to a thread.
        "torchls.completion.training.streaming.ThreadPoolExecutor": functools.partial(
            ThreadPoolExecutor, initializer=_enter_modes, initargs=[contextlib.ExitStack()]
        ),
    }
    with contextlib.ExitStack() as stack:
        for name, replacement in patches.items():
            stack.enter_context(mock.patch(name, replacement))
        _enter_modes(stack)
        yield DEVICE
