"""The rules of the layout: who imports whom, and who reads whose private state."""

import ast
import graphlib
import re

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
    "completion": {"data", "kernels", "solvers"},
    "cli": {"completion", "data", "kernels"},
}
SHARED = {"_core", "errors"}
RECOMMENDING = (["data"], ["completion"], ["cli"])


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


def private_attributes(module):
    """Each as (name, whether its owner is the class in which it stands)."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.FunctionDef) and re.match("_[a-z]", node.name):
            yield node.name, True
        elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
            yield node.attr, ast.unparse(node.value) in ("self", "cls", "super()")


@pytest.mark.parametrize(
    "family",
    [
        ["completion.models.recommender", "completion.models.factorization"],
        ["completion.models.history"],
        ["data._ratings"],
        ["data._table", "data._preparing.prepared", "data._preparing.spilled"],
        ["data._ids"],
    ],
    ids=lambda family: family[0],
)
def test_nobody_reads_the_private_state_of_ratings_or_of_a_model(family):
    family = {f"torchls.{module}" for module in family}
    private = {name for module in family for name, is_own in private_attributes(module) if is_own}
    outsiders = [m for m in MODULES.keys() - family if m.split(".")[1:2] in RECOMMENDING]
    assert [
        (module, name)
        for module in outsiders
        for name, is_own in private_attributes(module)
        if name in private and not is_own
    ] == []
