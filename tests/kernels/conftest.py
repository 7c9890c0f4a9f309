import pytest

from torchls.kernels import _cpu

INSTRUCTION_SETS = list(_cpu.vector_bytes())


@pytest.fixture(params=["torch", *INSTRUCTION_SETS])
def backend(request, monkeypatch):
    """The torch backend, and the native one on each instruction set that this CPU can run."""
    if request.param == "torch":
        return "torch"
    monkeypatch.setenv("TORCHLS_INSTRUCTION_SET", request.param)
    return "native"
