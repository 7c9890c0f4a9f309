import contextlib
import dataclasses
import functools
import json
import sys
from types import SimpleNamespace

import pytest
import torch

from tests.devices.on_triton.device import DEVICE, ENVIRONMENT, needs_triton
from tests.devices.stand_in import stand_in
from torchls.cli._backend_trials import METHODS, Trial, Trials
from torchls.data import synthetic_ratings
from torchls.kernels import backends
from torchls.kernels.rows import on_native as rows_native
from torchls.kernels.self_check.verdicts import Verdict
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
    for method in ["als cg", "implicit cg", "implicit cholesky"]:  # the interpreter is slow
        monkeypatch.delitem(METHODS, method)
    size = "--synthetic-ratings 5 --synthetic-users 2 --synthetic-items 3 --rank 2"
    trials = torchls(f"backends --backend triton {size} --json").json()["trials"]
    assert [(trial["device"], trial["agrees"]) for trial in trials] == 3 * [(DEVICE.type, True)]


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


def test_high_ranks_agree_though_only_some_backends_solve_short_rows_exactly():
    trials = Trials(synthetic_ratings(20, 30, 300), rank=40, dtype=torch.float32, seed=0)
    assert trials.run("implicit cg", "native", "cpu").agrees
    with stand_in() as device:
        assert trials.run("implicit cg", "torch", str(device)).agrees


@pytest.fixture
def gpu(monkeypatch):
    """One on which every trial agrees, and whose check finds Triton wrong at SGD alone."""
    properties = SimpleNamespace(name="A100", major=8, minor=0, total_memory=40 << 30)
    patches = {
        "torch.cuda.get_device_properties": lambda device: properties,
        "torch.cuda.synchronize": lambda device: None,
        "torch.cuda.device": contextlib.nullcontext,
        "torchls.cli._backend_trials.survey": lambda *_: ([("triton", "cuda")], []),
        "torchls.cli._backend_trials.Trials.run": lambda _, m, b, d: Trial(b, d, m, True, 1, 0),
        "torchls.cli._backend_report.needs_check": lambda work: True,
        "torchls.cli._backend_report.check": lambda device, work: (
            Verdict("torch", "off {}") if work.method == "sgd" else Verdict("triton", None, 0, 1, 2)
        ),
    }
    for name, replacement in patches.items():
        monkeypatch.setattr(name, replacement)


def install_implicit(monkeypatch, fit):
    for name in ("implicit", "implicit.gpu.als"):
        module = SimpleNamespace(__spec__=name, __version__="0.7")
        module.AlternatingLeastSquares = lambda **settings: SimpleNamespace(
            fit=functools.partial(fit, **settings)
        )
        monkeypatch.setitem(sys.modules, name, module)


def test_the_report_of_a_gpu(torchls, gpu, monkeypatch):
    def fit(matrix, show_progress, callback, factors, iterations):
        assert (matrix.format, matrix.shape, matrix.nnz, factors) == ("csr", (20, 30), 300, 4)
        for epoch in range(iterations):
            callback(epoch, 0.0, None)

    install_implicit(monkeypatch, fit)
    status, out, err = torchls(SMALL)
    assert status == 1 and "1 of 9 trials failed" in err
    assert "cuda: A100, sm_80, 40 GiB" in out and "implicit 0.7" in out
    assert "auto takes triton for cg (triton 1.0000 s, torch 2.0000 s)." in out
    assert "auto takes torch for sgd (Triton FAILED its check: off {})." in out
    assert "implicit library's GPU code: 0." in out
    report = json.loads(torchls(f"{SMALL} --json").out)
    assert [choice["backend"] for choice in report["auto"]] == ["triton", "triton", "torch"]
    assert report["implicit"]["seconds"] > 0


def test_an_implicit_without_cuda_is_no_fault(torchls, gpu, monkeypatch):
    def fit(*arguments, **settings):
        raise ValueError("No CUDA extension has been built.")

    install_implicit(monkeypatch, fit)
    monkeypatch.setattr("torchls.cli._backend_report.needs_check", lambda work: False)
    status, out, _ = torchls(SMALL)
    assert status == 0 and "not timed: ValueError: No CUDA extension has been built.\n" in out
