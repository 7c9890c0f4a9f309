"""What `torchls backends` reports beside its trials: versions, verdicts, and a peer's time."""

import importlib
import importlib.util
import math
import platform
import time
from typing import Any

import numpy as np
import torch

from torchls.cli._backend_trials import cause_of
from torchls.data import Ratings
from torchls.kernels.self_check import SAMPLES, Work, check, needs_check

_PEER_EPOCHS = 4  # the first warms up


def versions() -> dict[str, str | None]:
    found = {name: _version(name) for name in ("torchls", "torch", "triton", "implicit")}
    system = {"Python": platform.python_version(), platform.system(): platform.release()}
    return found | {"CUDA": torch.version.cuda} | system


def _version(module: str) -> str | None:
    try:
        return importlib.import_module(module).__version__
    except Exception as error:  # a broken install belongs in the report
        return None if importlib.util.find_spec(module) is None else f"({cause_of(error)})"


def device_name(device: str) -> str:
    if device.startswith("cuda"):
        gpu = torch.cuda.get_device_properties(device)
        return f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    if device.startswith("cpu"):
        return f"{platform.machine()}, threads: {torch.get_num_threads()}"
    return device


def verdicts(device: str, rank: int, dtype: torch.dtype) -> list[dict[str, Any]]:
    """What "auto" takes for each method. The checks run afresh, and replace those remembered."""
    torch.cuda.empty_cache()  # they run in another process
    found = []
    for work in filter(needs_check, (Work(method, rank, dtype) for method in SAMPLES)):
        verdict = check(torch.device(device), work)
        if verdict.difference == math.inf:  # which JSON cannot hold
            verdict = verdict._replace(difference=None)
        found.append({"method": work.method, **verdict._asdict()})
    return found


def time_implicit(ratings: Ratings, rank: int, device: str) -> dict[str, Any]:
    """The implicit library's quickest epoch on the GPU: three CG steps in float32."""
    if importlib.util.find_spec("implicit") is None:
        return {"seconds": None, "error": "it is not installed"}
    ends = []

    def after_epoch(*_: object) -> None:
        torch.cuda.synchronize(device)
        ends.append(time.perf_counter())

    try:
        import scipy.sparse

        offsets, columns, values, _ = ratings.table.grouped("user")
        shape = ratings.num_users, ratings.num_items
        matrix = scipy.sparse.csr_matrix((values.float(), columns, offsets), shape, copy=True)
        with torch.cuda.device(device):
            trainer = importlib.import_module("implicit.gpu.als").AlternatingLeastSquares
            trainer(factors=rank, iterations=_PEER_EPOCHS).fit(matrix, False, after_epoch)
        return {"seconds": float(np.diff(ends).min()), "error": None}
    except Exception as error:  # as for a build without CUDA
        return {"seconds": None, "error": cause_of(error).rstrip(".")}
