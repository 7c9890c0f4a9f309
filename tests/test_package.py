"""The package's public surface and the direction of its imports."""

import ast
import subprocess
import sys

import pytest

from tests.conftest import ROOT

MAY_IMPORT = {
    "linalg": set(),
    "solvers": {"linalg"},
    "nn": {"solvers", "linalg"},
    "stats": {"solvers", "linalg"},
    "data": set(),
    "kernels": set(),
    "completion": {"data", "kernels"},
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    imported = set()
    for path in (ROOT / "torchls" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
    ours = {name.split(".")[1] for name in imported if name.startswith("torchls.")}
    assert ours <= MAY_IMPORT[package] | {package, "errors", "_storage"}


def test_imports_load_only_what_they_need():
    program = """
import sys, torchls
assert "torch" not in sys.modules
torchls.lstsq, torchls.nn, torchls.stats, torchls.ALS
print(*{"scipy", "pandas", "matplotlib", "triton"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert (done.returncode, done.stdout.strip()) == (0, "")
