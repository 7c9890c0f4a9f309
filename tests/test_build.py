"""What setup.py asks of the compiler."""

import runpy
import sysconfig

import pytest

from tests.conftest import ROOT


@pytest.mark.parametrize("free_threaded", [0, 1])
def test_only_pythons_with_a_limited_api_are_asked_for_it(monkeypatch, free_threaded):
    setuptools, settings = pytest.importorskip("setuptools"), {}
    monkeypatch.setitem(sysconfig.get_config_vars(), "Py_GIL_DISABLED", free_threaded)
    monkeypatch.setattr(setuptools, "setup", settings.update)
    monkeypatch.chdir(ROOT)
    runpy.run_path("setup.py")
    assert ("bdist_wheel" in settings["options"]) != free_threaded
    for extension in settings["ext_modules"]:
        assert extension.optional
        assert extension.py_limited_api == bool(extension.define_macros) != free_threaded
