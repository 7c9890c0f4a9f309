"""Where the Triton kernels are tested: on the GPU, or else in Triton's interpreter.

Triton decides between the two when it is imported, which torch may do in any test. So this module
imports it while the tests are being collected.
"""

import importlib
import importlib.util
import os
import sys
from unittest import mock

import pytest
import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ENVIRONMENT = {} if DEVICE.type == "cuda" else {"TRITON_INTERPRET": "1"}

_installed = importlib.util.find_spec("triton") is not None
needs_triton = pytest.mark.skipif(not _installed, reason="Triton is not installed")

if _installed and not ENVIRONMENT.items() <= os.environ.items():
    assert "triton" not in sys.modules, "Triton is already imported; set TRITON_INTERPRET=1"
    with mock.patch.dict(os.environ, ENVIRONMENT):
        importlib.import_module("torchls.kernels.rows.on_triton")
        importlib.import_module("torchls.kernels.sgd.on_triton")


def assert_agree(actual, expected, dtype):
    tolerance = {torch.float32: 2e-4, torch.float64: 1e-10}[dtype]
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, check_device=False)
