"""`python -m tests.devices.compile_kernels 80 90` compiles the Triton kernels for those GPUs.

It calls the backends as training does, so the kernels get their real signatures, and stops each
launch after the compiler. It prints one line of JSON for each kernel. No GPU is needed.
"""

import itertools
import json
import sys
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from tests.devices.step_problems import batch, step_problem
from tests.kernels.row_problems import KINDS, make
from torchls.kernels.rows import on_triton as rows_triton
from torchls.kernels.sgd import on_triton as sgd_triton

DTYPES = [torch.float32, torch.float64]
RANKS = [64, 1, rows_triton.MAX_RANK, 7, 100]  # the variants take them in turn


def launch_every_variant():
    variants = itertools.product(KINDS, DTYPES, DTYPES)
    for (kind, dtype, value_dtype), rank in zip(variants, itertools.cycle(RANKS)):
        rows, problem, unknowns = make(kind, rank, [3, 2], dtype, cg_steps=3)
        rows = rows._replace(values=rows.values.to(value_dtype))
        rows_triton.Solver(rows, torch.device("cpu"), dtype, None).solve(problem, unknowns)
    variants = itertools.product([True, False], DTYPES, DTYPES)
    for (biases, dtype, value_dtype), rank in zip(variants, itertools.cycle(RANKS)):
        sgd_triton.Stepper(step_problem(rank, biases, dtype)).step(*batch(5, value_dtype))


def compile_for(capability):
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
    triton.JITFunction.__getitem__ = compile_only
    launch_every_variant()
    return kernels.values()


if __name__ == "__main__":
    for capability in map(int, sys.argv[1:]):
        for kernel in compile_for(capability):
            facts = {
                "name": kernel.name,
                "capability": kernel.metadata.target.arch,
                "binary_bytes": len(kernel.asm["cubin"]),
                "shared_bytes": kernel.metadata.shared,
            }
            print(json.dumps(facts), flush=True)
