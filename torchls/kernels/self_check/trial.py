"""Compares the Triton backend with the torch backend on a device, and times both.

`python -m torchls.kernels.self_check.trial DEVICE METHOD RANK DTYPE RATINGS` prints the findings.
"""

import json
import sys
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torchls._core.autodiff import full_precision
from torchls.kernels.self_check.agreement import difference
from torchls.kernels.self_check.samples import SAMPLES, Sample

_UNTIMED_RATINGS = 2**14
_ROUNDS = 3


@full_precision
def trial(
    device: torch.device, method: str, rank: int, dtype: torch.dtype, ratings: int
) -> dict[str, float]:
    """The worst difference between the backends, and the seconds of each on the usual problem."""
    findings, differences = {}, []
    for name in SAMPLES[method]:
        usual = name == method
        size = ratings if usual else min(ratings, _UNTIMED_RATINGS)
        sample = Sample(name, rank, dtype, device, size)
        runs = {backend: sample.set_up(backend) for backend in ("triton", "torch")}
        differences.append(difference(runs["triton"](), runs["torch"]()))
        if usual:
            for backend, run in runs.items():
                findings[f"{backend}_seconds"] = min(_seconds(run) for _ in range(_ROUNDS))
    return {"difference": max(differences), **findings}


def _seconds(run: Callable[[], list[Tensor]]) -> float:
    start = time.perf_counter()
    run()[0].sum().item()  # which waits for the device
    return time.perf_counter() - start


if __name__ == "__main__":
    device, method, rank, dtype, ratings = sys.argv[1:]
    arguments = torch.device(device), method, int(rank), getattr(torch, dtype), int(ratings)
    print(json.dumps(trial(*arguments)))
