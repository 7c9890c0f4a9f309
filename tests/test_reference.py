"""The API reference and the manual's pages leave out nothing that is public."""

import dataclasses
import functools
import inspect
import io
import re

import pytest

import torchls
from tests.conftest import ROOT
from tests.released.surface import public_objects
from torchls.completion import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:::sphinx")

OBJECTS = {name: value for name, value in public_objects() if not inspect.ismodule(value)}
TRAINERS = [name for name, value in OBJECTS.items() if Trainer in getattr(value, "__mro__", ())]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The final text of each entry that Sphinx makes, by its name."""
    application = pytest.importorskip("sphinx.application")
    source, out, entries = ROOT / "docs" / "reference", tmp_path_factory.mktemp("reference"), {}

    def record(app, what, name, value, options, lines):
        entries[name] = "\n".join(lines)

    app = application.Sphinx(source, source, out, out, "dummy", io.StringIO(), io.StringIO())
    app.connect("autodoc-process-docstring", record, priority=900)
    app.build()
    return {name: entries.get(name) for name in app.env.domains["py"].objects}


def own_members(value):
    """With those from torchls's base classes, but not from torch's or Python's."""
    kinds = property | functools.cached_property | classmethod | staticmethod
    for base in getattr(value, "__mro__", ()):
        for name, member in vars(base).items() if base.__module__.startswith("torchls.") else ():
            if not name.startswith("_") and (
                inspect.isfunction(member) or isinstance(member, kinds)
            ):
                yield name


def test_the_reference_has_every_name_and_every_inherited_method(reference):
    wanted = set()
    for name, value in OBJECTS.items():
        short = name.rpartition(".")[2]
        entry = f"torchls.{short}" if getattr(torchls, short, None) is value else name
        wanted |= {entry, *(f"{entry}.{member}" for member in own_members(value))}
    assert {"torchls.ALS.fit", "torchls.MatrixFactorization.recommend"} <= wanted
    assert wanted - set(reference) == set()


@pytest.mark.parametrize("name", TRAINERS)
def test_the_reference_describes_every_setting_of_a_trainer(reference, name):
    settings = {field.name for field in dataclasses.fields(OBJECTS[name])}
    assert settings - set(re.findall(r":param (\w+):", reference[name])) == set()


def test_every_public_name_has_its_place_in_a_page():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`.*?`", pages))))
    assert [name for name in OBJECTS if name.rpartition(".")[2] not in words] == []
