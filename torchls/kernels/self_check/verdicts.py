"""Runs the trial in a process of its own, and keeps its verdict in a file."""

import importlib.util
import json
import os
import subprocess
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchls._core.products import triton_can_build
from torchls._core.storage import atomic_write
from torchls.errors import BackendWarning
from torchls.kernels.backends import TRITON_EXACT_RANKS
from torchls.kernels.self_check.agreement import TOLERANCES

_KIND, _VERSION = "backend verdicts", 1
_GATHERED_NUMBERS, _MOST_RATINGS = 2**28, 2**22  # of the problem that is timed
_TIMEOUT_SECONDS = 180
_warned = False
_verdicts: dict[tuple[torch.device, "Work"], "Verdict"] = {}  # of this process


class Work(NamedTuple):
    """What a fit asks of the kernels."""

    method: str  # "exact", "cg" or "sgd"
    rank: int
    dtype: torch.dtype


class Verdict(NamedTuple):
    backend: str
    fault: str | None = None  # why Triton may not be used
    difference: float | None = None
    triton_seconds: float | None = None
    torch_seconds: float | None = None


def fastest_backend(device: torch.device, work: Work) -> str:
    """Triton where it has proved both right and faster on this GPU, and else torch."""
    global _warned
    if not needs_check(work):
        return "torch"
    device = _numbered(device)
    if (verdict := _verdicts.get((device, work))) is None:
        verdict = _verdicts[device, work] = _recall(device, work) or check(device, work)
    if verdict.fault is not None and not _warned:
        _warned = True
        warnings.warn(
            f"training uses the torch backend, since Triton failed its check on {device}: "
            f"{verdict.fault}. `torchls backends` checks again, and backend='torch' skips it",
            BackendWarning,
            stacklevel=2,
        )
    return verdict.backend


def needs_check(work: Work) -> bool:
    """Whether Triton is installed, and has kernels for this."""
    too_large = work.method == "exact" and work.rank > TRITON_EXACT_RANKS[work.dtype]
    return not too_large and importlib.util.find_spec("triton") is not None


def check(device: torch.device, work: Work) -> Verdict:
    """Run the trial afresh. One that cannot finish is not remembered: its cause may pass."""
    try:
        findings = _run_trial(_numbered(device), work)
        verdict = Verdict("torch", **findings)
        if not findings["difference"] <= TOLERANCES[work.dtype]:
            verdict = verdict._replace(fault=f"its results are off by {verdict.difference:.0e}")
        elif findings["triton_seconds"] < findings["torch_seconds"]:
            verdict = verdict._replace(backend="triton")
        _remember(_key(device, work), verdict)
    except Exception as error:  # whatever it is, training can go on without Triton
        return Verdict("torch", str(error) or repr(error))
    return verdict


def _numbered(device: torch.device) -> torch.device:
    unnumbered = device.type == "cuda" and device.index is None
    return torch.device("cuda", torch.cuda.current_device()) if unnumbered else device


def _run_trial(device: torch.device, work: Work) -> dict[str, Any]:
    """A kernel that faults leaves CUDA unusable in its process, and one that hangs cannot be
    stopped there. So this is not the process that is to train."""
    if not triton_can_build():
        raise RuntimeError("it needs a C compiler and Python's headers")
    if getattr(sys, "frozen", False):
        raise RuntimeError("a frozen program cannot start Python")
    ratings = min(_GATHERED_NUMBERS // work.rank, _MOST_RATINGS)
    arguments = device, work.method, work.rank, str(work.dtype).removeprefix("torch."), ratings
    try:
        run = subprocess.run(
            [sys.executable, "-P", "-m", f"{__package__}.trial", *map(str, arguments)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise RuntimeError(f"it did not finish in {_TIMEOUT_SECONDS} seconds") from None
    if run.returncode:
        errors = [line for line in run.stderr.splitlines() if "Error" in line.partition(":")[0]]
        raise RuntimeError(errors[-1] if errors else f"it ended with status {run.returncode}")
    return json.loads(run.stdout.splitlines()[-1])


def _key(device: torch.device, work: Work) -> str:
    """Ranks that round up to the same power of two have kernels of the same shape."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    parts = (
        torch.cuda.get_device_name(device),
        f"torch {torch.__version__}",
        f"CUDA {torch.version.cuda}",
        f"triton {_triton_version()}",
        f"kernels {zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}",
        f"{work.method} up to rank {1 << (int(work.rank) - 1).bit_length()} in {work.dtype}",
    )
    return "; ".join(parts)


def _triton_version() -> str:
    return importlib.import_module("triton").__version__  # its distribution goes by several names


def _path() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(cache, "torchls", "backends.json")


def _stored() -> dict[str, Any] | None:
    """None for a later release's file, which is left alone. A damaged file counts as empty."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        content = json.loads(_path().read_text())
        return None if content["version"] > _VERSION else dict(content["verdicts"])
    return {}


def _recall(device: torch.device, work: Work) -> Verdict | None:
    with suppress(Exception):  # as from a broken Triton, which the trial will report
        verdict = Verdict(**(_stored() or {})[_key(device, work)])
        return verdict if verdict.backend in ("torch", "triton") else None
    return None


def _remember(key: str, verdict: Verdict) -> None:
    with suppress(OSError, RuntimeError):  # with no home to write to, each process checks anew
        if (verdicts := _stored()) is not None:
            verdicts[key] = verdict._asdict()
            _path().parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(_path()) as temporary:
                content = {"kind": _KIND, "version": _VERSION, "verdicts": verdicts}
                temporary.write_text(json.dumps(content, indent=2) + "\n")
