"""The rules of the layout: who imports whom, and how large a folder may be."""

import ast
import graphlib
from pathlib import Path

import pytest

from tests.conftest import ROOT

MAY_IMPORT = {
    "_core": set(),
    "kernels": set(),
    "data": set(),
    "linalg": set(),
    "solvers": {"linalg", "kernels"},
    "nn": {"solvers", "linalg"},
    "stats": {"solvers", "linalg"},
    "completion": {"data", "kernels"},
    "cli": {"completion", "data", "kernels"},
}
SHARED = {"_core", "errors"}
MOST_FILES = 13


def dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


# A compiled module is known by its stub.
MODULES = {dotted(path): path for end in ("py", "pyi") for path in ROOT.glob(f"torchls/**/*.{end}")}


def imported_names(module):
    """In functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {
    module: {name for name in imported_names(module) if name.startswith("torchls.")}
    for module in MODULES
}


def imports_of(package):
    for module, names in IMPORTS.items():
        if f"{module}.".startswith(f"torchls.{package}."):
            yield from ((module, name) for name in names)


def test_every_package_has_its_rule():
    packages = {path.parent.name for path in (ROOT / "torchls").glob("*/__init__.py")}
    assert packages == set(MAY_IMPORT)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    imported = {name.split(".")[1] for _, name in imports_of(package)} & set(MAY_IMPORT)
    assert imported <= MAY_IMPORT[package] | SHARED | {package}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_no_package_reaches_into_the_private_modules_of_another(package):
    foreign = [each for each in imports_of(package) if each[1].split(".")[1] != package]
    assert [each for each in foreign if "._" in each[1].removeprefix("torchls._core")] == []


def test_there_is_no_import_circle():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in names} - {module}
        for module, names in IMPORTS.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_ranking_knows_no_model_and_models_know_no_training():
    for room, unknown in {"ranking": ("models", "train"), "models": ("train",)}.items():
        prefixes = tuple(f"torchls.completion.{name}" for name in unknown)
        found = imports_of(f"completion.{room}")
        assert [each for each in found if each[1].startswith(prefixes)] == []


@pytest.mark.parametrize("top", ["torchls", "tests", "scripts"])
def test_a_folder_holds_about_a_dozen_files(top):
    sources = [
        path
        for path in Path(ROOT, top).rglob("*")
        if path.suffix in (".py", ".h", ".cpp") and path.name != "__init__.py"
    ]
    folders = [str(path.parent.relative_to(ROOT)) for path in sources]
    assert {folder for folder in folders if folders.count(folder) > MOST_FILES} == set()
