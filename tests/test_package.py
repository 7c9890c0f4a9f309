"""What importing the package loads."""

import ast
import subprocess
import sys
from pathlib import Path

import torchls
from tests.conftest import ROOT


def test_type_checkers_see_the_names_that_programs_do():
    declared = {
        alias.asname: node.module
        for node in ast.walk(ast.parse(Path(torchls.__file__).read_text()))
        for alias in (node.names if isinstance(node, ast.ImportFrom) else ())
        if alias.asname == alias.name
    }
    routed = {name: f"torchls.{package}" for name, package in torchls._PACKAGE_OF.items()}
    assert declared == dict.fromkeys(torchls._PACKAGES, "torchls") | routed


def test_imports_load_only_what_they_need():
    program = """
import sys, torchls
assert "torch" not in sys.modules
torchls.lstsq, torchls.nn, torchls.stats, torchls.ALS
print(*{"scipy", "pandas", "matplotlib", "triton"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout.strip()) == (0, "")
