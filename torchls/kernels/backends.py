"""Chooses the device and the backend."""

import functools
import importlib
import importlib.util
import os
import warnings

import torch

from torchls.errors import BackendWarning, InputError

BACKENDS = ("auto", "torch", "native", "triton")
# A larger matrix would not fit in a program's registers, so Triton leaves it to the torch backend.
TRITON_EXACT_RANKS = {torch.float32: 128, torch.float64: 64}

_BUILD_REMEDY = "reinstall torchls with GCC or Clang and the Python headers present"


def choose(backend: str, device: torch.device | str | None) -> tuple[str, torch.device]:
    """Settle "auto" and `None`, and refuse a pair that cannot run."""
    device = _choose_device(backend, device)
    if backend == "auto":
        if device.type != "cpu":
            return "torch", device
        if has_native():
            return "native", device
        _warn_once_of_slower_path()
        return "torch", device
    if backend == "native" and device.type != "cpu":
        raise InputError(f"backend 'native' runs on the CPU, not on {device}; use backend 'torch'")
    if backend == "native" and not has_native():
        raise InputError(f"the native kernels are not built; {_BUILD_REMEDY}, or use 'torch'")
    if backend == "triton" and importlib.util.find_spec("triton") is None:
        raise InputError("backend 'triton' needs Triton; install torchls with its extra 'triton'")
    if backend == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(f"backend 'triton' runs on CUDA, not on {device}; use backend 'auto'")
    return backend, device


@functools.cache
def has_native() -> bool:
    try:
        for extension in (
            "_cpu",
            "active_set._cpu",
            "pairs._cpu",
            "rows._cpu",
            "dense._cpu",
            "neighbors._cpu",
            "sgd._cpu",
            "top_k._cpu",
            "small_solves._cpu",
        ):
            importlib.import_module(f"torchls.kernels.{extension}")
    except ImportError:
        return False
    return True


def triton_threads(warps: int, dtype: torch.dtype) -> dict[str, int]:
    """Launch options. Unless told that it may take all registers, ptxas spills a few in float64."""
    if dtype != torch.float64 or torch.version.hip:
        return {"num_warps": warps}
    return {"num_warps": warps, "maxnreg": min(2048 // warps, 255)}


def _choose_device(backend: str, device: torch.device | str | None) -> torch.device:
    if device is None:
        device = "cuda" if backend != "native" and torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"{device!r} is not a device; use one like 'cpu' or 'cuda:0'") from None
    if device.type == "cpu":
        return torch.device("cpu")
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if accelerator is None or accelerator.type != device.type:
        raise InputError(f"this torch finds no {device.type} device; use device 'cpu'")
    if (device.index or 0) >= (count := torch.accelerator.device_count()):
        raise InputError(f"there is no {device}; use an index below {count}")
    return device


@functools.cache
def _warn_once_of_slower_path() -> None:
    warnings.warn(
        "the native kernels are not built, so training uses the slower torch backend; "
        + _BUILD_REMEDY,
        BackendWarning,
        stacklevel=4,
    )
