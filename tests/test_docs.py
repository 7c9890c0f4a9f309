"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import torchls
from tests.conftest import ROOT
from torchls.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def write_shop_log(folder):
    """A small stand-in for Online Retail, with its columns and the ids that the tutorial names."""
    pd = pytest.importorskip("pandas")
    random, size = np.random.default_rng(0), 1500
    days = pd.Timestamp("2011-06-01 09:30") + pd.to_timedelta(random.integers(26, size=size), "W")
    codes = random.choice(["85123A", *map(str, range(22690, 22740))], size)
    customers = random.choice([np.nan, *range(12330, 12370)], size)
    log = pd.DataFrame({"InvoiceNo": 536365, "StockCode": codes, "Description": "TEACUP, GREEN"})
    log = log.assign(Quantity=random.integers(-1, 12, size), InvoiceDate=days, UnitPrice=2.1)
    folder.mkdir()
    for day, rows in log.assign(CustomerID=customers, Country="France").groupby("InvoiceDate"):
        rows.to_csv(folder / f"{day:%Y-%m-%d}.csv", index=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_exist(page, tmp_path, monkeypatch):
    text = page.read_text()
    for target in re.findall(
        r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", re.sub(r"(?s)```.*?```|`.*?`", "", text)
    ):
        assert (page.parent / target).exists()
    monkeypatch.chdir(tmp_path)
    namespace, languages = {"__name__": "example"}, "python"
    if page.name == "tutorial.md":  # whose commands run too
        write_shop_log(Path("by-day"))
        languages = "python|console"
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for block in re.finditer(rf"(?sm)^```({languages})\n(.*?)^```", text):
            if block[1] == "console":
                for command in re.findall(r"(?m)^\$ torchls (.*)", block[2]):
                    assert main(shlex.split(command)) == 0, command
            else:
                lines_above = "\n" * text.count("\n", 0, block.start(2))
                exec(compile(lines_above + block[2], str(page), "exec"), namespace)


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
