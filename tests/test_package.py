"""The package's public surface and the direction of its imports."""

import ast
import importlib
import inspect
import subprocess
import sys

import pytest

from tests.conftest import ROOT

PUBLIC_MODULES = ["torchls"] + [
    f"torchls.{name}" for name in ["cli", "data", "errors", "linalg", "nn", "solvers", "stats"]
]
MAY_IMPORT = {
    "linalg": set(),
    "solvers": {"linalg"},
    "nn": {"solvers", "linalg"},
    "stats": {"solvers", "linalg"},
    "data": set(),
    "kernels": set(),
    "completion": {"data", "kernels"},
}


def public_objects():
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def test_released_names_still_exist():
    """public_names.txt only ever grows: users' programs are written against it."""
    released = (ROOT / "tests" / "public_names.txt").read_text().split()
    assert sorted(name for name, _ in public_objects()) == released


def test_every_public_name_has_a_docstring():
    missing = [name for name, value in public_objects() if not inspect.getdoc(value)]
    for name, value in public_objects():
        for member_name, member in vars(value).items() if inspect.isclass(value) else []:
            callable_member = inspect.isroutine(member) or isinstance(member, property)
            if callable_member and not member_name.startswith("_"):
                missing += (
                    [] if inspect.getdoc(getattr(value, member_name)) else [f"{name}.{member_name}"]
                )
    assert missing == []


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
