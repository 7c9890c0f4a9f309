import dataclasses
import json

import pytest
import torch

from tests.devices.on_triton.device import DEVICE, ENVIRONMENT, needs_triton
from torchls.cli._backend_trials import METHODS
from torchls.kernels import backends
from torchls.kernels.rows import on_native as rows_native
from torchls.kernels.sgd import on_native as sgd_native

SMALL = "backends --synthetic-ratings 300 --synthetic-users 20 --synthetic-items 30 --rank 4"


@pytest.fixture(autouse=True)
def no_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)


def test_every_backend_is_tried_or_explained(torchls):
    report = torchls(f"{SMALL} --json").json()
    tried = {(trial["backend"], trial["device"]) for trial in report["trials"]}
    missing = {(entry["backend"], entry["device"]) for entry in report["unavailable"]}
    assert tried >= {("native", "cpu"), ("torch", "cpu")}
    assert tried ^ missing == {(b, "cpu") for b in ("native", "torch")} | {
        (b, "cuda") for b in ("torch", "triton")
    }
    assert len(report["trials"]) == len(tried) * len(METHODS)
    for trial in report["trials"]:
        assert trial["agrees"] and trial["seconds"] > 0
        assert 0 < trial["difference"] < report["tolerance"]


def test_text_says_why_a_backend_is_unavailable(torchls, monkeypatch):
    monkeypatch.setattr(backends, "has_native", lambda: False)
    status, out, _ = torchls(f"{SMALL} --device cpu --dtype float64")
    assert status == 0 and out.count("  ok\n") == len(METHODS)
    assert "Unavailable: native on cpu: the native kernels are not built" in out
    assert "Unavailable: triton on cpu" in out


@needs_triton
def test_triton(torchls, monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    size = "--synthetic-ratings 5 --synthetic-users 2 --synthetic-items 3 --rank 2"
    trials = torchls(f"backends --backend triton {size} --json").json()["trials"]
    assert [(trial["device"], trial["agrees"]) for trial in trials] == 6 * [(DEVICE.type, True)]


def spoil(monkeypatch, owner, name):
    """Make a kernel take the ratings 2% too large."""
    method = getattr(owner, name)

    def spoiled(self, problem, *arguments):
        return method(self, dataclasses.replace(problem, scale=1.02 * problem.scale), *arguments)

    monkeypatch.setattr(owner, name, spoiled)


def test_a_slightly_wrong_kernel_disagrees(torchls, monkeypatch):
    spoil(monkeypatch, rows_native.Solver, "solve")
    spoil(monkeypatch, sgd_native.Grid, "step")
    status, out, err = torchls(f"{SMALL} --backend native")
    assert (status, out.count("DISAGREES")) == (1, len(METHODS))
    assert "6 of 6 trials failed" in err


def test_a_kernel_that_raises_does_not_stop_the_others(torchls, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("no kernel image\nand much more")

    monkeypatch.setattr(sgd_native.Grid, "step", fail)
    status, out, _ = torchls(f"{SMALL} --device cpu --json")
    faults = [trial for trial in json.loads(out)["trials"] if not trial["agrees"]]
    assert status == 1
    assert [(t["method"], t["error"]) for t in faults] == [("sgd", "RuntimeError: no kernel image")]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--device nonsense", 1, "not a device"),
        (f"--device cuda:{torch.cuda.device_count()} --backend torch", 1, "cuda"),
        ("--synthetic-ratings 601", 2, "601"),
        ("--rank 5000", 1, "rank"),
    ],
)
def test_bad_requests(torchls, flags, status, message):
    outcome = torchls(f"{SMALL} {flags}")
    assert outcome.status == status and message in outcome.err and outcome.out == ""
