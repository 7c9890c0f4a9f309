import pytest

from tests.devices.on_triton.device import ENVIRONMENT


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
