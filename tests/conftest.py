"""Public data for tests. It is not part of the project, so its tests skip where it is absent."""

import os
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def public_data():
    """`public_data("nist-strd")` is that folder in $TORCHLS_TEST_DATA or ../shared/data."""

    def find(name):
        folder = Path(os.environ.get("TORCHLS_TEST_DATA", ROOT.parent / "shared" / "data"))
        if not (folder / name).exists():
            pytest.skip(f"{name} is not in {folder}; TORCHLS_TEST_DATA names another folder")
        return folder / name

    return find


@pytest.fixture
def threads():
    """`threads(n)` sets torch's number of threads for the rest of the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def precision_reset():
    """For tests that turn TF32 on."""
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
        owner.fp32_precision = "none"
