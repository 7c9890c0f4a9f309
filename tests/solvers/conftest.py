import pytest


@pytest.fixture(params=["native", "torch"])
def small_solves(request, monkeypatch):
    """Small problems go to the native kernel, or take the path of large ones and other devices."""
    if request.param == "torch":
        monkeypatch.setattr("torchls.kernels.small_solves.on_native.has_native", lambda: False)
