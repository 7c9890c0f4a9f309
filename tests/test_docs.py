"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import pkgutil
import re

import pytest
import torch

import torchls
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_exist(page, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", re.sub(r"(?s)```.*?```|`.*?`", "", text)
    ):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for block in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            lines_above = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_above + block[1], str(page), "exec"), namespace)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def modules_with_examples():
    for module in pkgutil.walk_packages(torchls.__path__, "torchls."):
        source = ROOT.joinpath(*module.name.split(".")).with_suffix(".py")
        if source.exists() and ">>>" in source.read_text():
            yield module.name


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        module = importlib.import_module(name)
        result = doctest.testmod(module, extraglobs={"torch": torch, "torchls": torchls})
    assert result.attempted and not result.failed
