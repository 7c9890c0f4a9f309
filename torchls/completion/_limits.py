"""What a model can hold: its sizes, its memory and its values."""

import numbers
import os
from contextlib import suppress
from pathlib import Path

import torch

from torchls.data._matrices import MAX_ROWS
from torchls.errors import InputError

MAX_RANK = 4096


def check_count(name: str, value: object, most: int | None = None) -> None:
    """Refuse anything but a whole number from 1 to `most`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < 1 or (most is not None and value > most):  # type: ignore[operator]
        allowed = "of 1 or more" if most is None else f"from 1 to {most:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")


def all_finite(values: torch.Tensor) -> bool:
    """Unlike `isfinite().all()`, this makes no copy: NaN and infinity show in the extremes."""
    return values.numel() == 0 or bool(torch.stack(values.aminmax()).isfinite().all())


def check_factors_fit(
    num_users: int, num_items: int, rank: int, device: torch.device, dtype: torch.dtype
) -> None:
    check_count("num_users", num_users, MAX_ROWS)
    check_count("num_items", num_items, MAX_ROWS)
    check_count("rank", rank, MAX_RANK)
    needed = (int(num_users) + int(num_items)) * int(rank) * dtype.itemsize
    memory = total_memory(device)
    if memory is not None and needed > memory:
        raise InputError(
            f"factors of rank {rank} for {num_users:,} users and {num_items:,} items need "
            f"{needed / 1e9:,.1f} GB, and {device} has {memory / 1e9:,.1f} GB of memory; "
            "lower the rank"
        )


def total_memory(device: torch.device) -> int | None:
    """Bytes of memory on a device, within a container's limit. None where it cannot be told."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu":
        return None
    limits = []
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):  # without a limit, the file is absent or says "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=None)
