"""Sizes in bytes, and the memory that there is."""

import os
import re
from contextlib import suppress
from pathlib import Path

import torch

from torchls.errors import InputError

_BYTES_PER_UNIT = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BYTES_PER_UNIT |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def byte_count(name: str, size: int | str) -> int:
    """Bytes from a number, or from text such as "512MB" or "2 GiB"."""
    found = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]i?|)b?", str(size).strip().lower())
    if not found or (count := int(float(found[1]) * _BYTES_PER_UNIT[found[2]])) < 1:
        raise InputError(f"{name} must be a number of bytes or a size like '512MB', not {size!r}")
    return count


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


def available_memory(device: torch.device) -> int | None:
    """Bytes that this process can still take, as far as the system tells."""
    if device.type != "cpu":
        return free_bytes(device)
    total = total_memory(device)
    with suppress(OSError, KeyError):  # only Linux has these files
        system, own = _kilobyte_table("/proc/meminfo"), _kilobyte_table("/proc/self/status")
        limits = [system["MemAvailable"], (total or system["MemTotal"]) - own["RssAnon"]]
        if found := re.search(r"address space +(\d+)", Path("/proc/self/limits").read_text()):
            limits.append(int(found[1]) - own["VmSize"])
        return max(min(limits), 1)
    return total


def _kilobyte_table(path: str) -> dict[str, int]:
    rows = re.findall(r"(\w+):\s+(\d+) kB", Path(path).read_text())
    return {name: 1024 * int(size) for name, size in rows}


def free_bytes(device: torch.device) -> int | None:
    """What a GPU has free now, torch's cache included. None for other devices."""
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
