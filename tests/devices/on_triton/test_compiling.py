"""`scripts/benchmark spills` compiles all samples at all ranks, which takes minutes."""

import json
import os
import subprocess
import sys

from tests.conftest import ROOT
from tests.devices.on_triton.device import needs_triton

CASES = {
    "implicit exact": (1, "float64", 80),
    "weighted draw": (64, "float32", 90),
    "weighted nonnegative": (128, "float32", 80),
    "cg": (64, "float32", 80),
    "weighted diagonal cg": (1000, "float32", 90),
    "weighted sgd": (32, "float32", 90),
}
PROGRAM = f"""
import json
from scripts.benchmarks.gpu.spills import survey
cases = [[[name], *([each] for each in case)] for name, case in {CASES}.items()]
print(json.dumps([kernel for case in cases for kernel in survey(*case)]))
"""


@needs_triton
def test_the_kernels_compile_without_spills():
    run = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    kernels = json.loads(run.stdout)
    assert {kernel["sample"] for kernel in kernels} == set(CASES)
    for kernel in kernels:
        assert kernel["capability"] == CASES[kernel["sample"]][2]
        assert kernel["registers"] > 0 and kernel["stack_bytes"] == 0, kernel
        assert kernel["shared_bytes"] <= 48 << 10, kernel  # what every GPU offers
