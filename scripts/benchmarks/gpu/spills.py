"""Compile the Triton kernels for GPUs, and print the registers and spills that ptxas gave them.

The backends are called as training calls them, so the kernels get their real signatures, and each
launch stops after the compiler. No GPU is needed. A kernel with no stack has no spills.
"""

import argparse
import itertools
import json
import re
import subprocess
import tempfile
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchls.kernels.self_check.samples import SAMPLES, Sample


def compiled(sample: Sample, capability: int) -> list:
    driver = SimpleNamespace(
        get_current_device=lambda: capability,  # compiled kernels are kept by device
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    kernels = {}

    def compile_only(function, grid):
        def launch(*args, **kwargs):
            kernel = function.run(*args, grid=grid, warmup=True, **kwargs)
            kernels[kernel.hash] = kernel

        return launch

    triton.runtime.driver.set_active(driver)
    with mock.patch.object(triton.JITFunction, "__getitem__", compile_only):
        sample.set_up("triton")()
    return list(kernels.values())


def usage(kernel) -> dict:
    with tempfile.NamedTemporaryFile() as binary:
        binary.write(kernel.asm["cubin"])
        binary.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", binary.name]
        report = subprocess.check_output(command, text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups())
    return {
        "kernel": kernel.name,
        "capability": kernel.metadata.target.arch,
        "registers": registers,
        "stack_bytes": stack,
        "shared_bytes": kernel.metadata.shared,
    }


def survey(samples, ranks, dtypes, capabilities):
    for name, rank, dtype, capability in itertools.product(samples, ranks, dtypes, capabilities):
        sample = Sample(name, rank, getattr(torch, dtype), torch.device("cpu"), 100)
        for kernel in compiled(sample, capability):
            yield {"sample": name, "rank": rank, "dtype": dtype, **usage(kernel)}


def main() -> None:
    names = list(itertools.chain(*SAMPLES.values()))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", nargs="+", default=names, choices=names)
    parser.add_argument("--ranks", nargs="+", type=int, default=[32, 64, 128])
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--capabilities", nargs="+", type=int, default=[80, 90])
    rows = []
    for row in survey(**vars(parser.parse_args())):
        print(json.dumps(row), flush=True)
        rows.append(row)
    spilling = sum(row["stack_bytes"] > 0 for row in rows)
    most = max(row["registers"] for row in rows)
    print(f"{spilling} of {len(rows)} kernels spill; the most registers are {most}")


if __name__ == "__main__":
    main()
