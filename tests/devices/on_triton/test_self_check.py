""" "auto" on a GPU: the trial, its verdict, and the file that keeps it."""

import dataclasses
import json
import warnings

import pytest
import torch

from tests.devices.on_triton.device import DEVICE, needs_triton
from torchls.errors import BackendWarning
from torchls.kernels.rows import solver_class
from torchls.kernels.self_check import Work, check, fastest_backend, verdicts
from torchls.kernels.self_check.trial import trial

pytestmark = needs_triton

WORK = Work("cg", 64, torch.float32)
FASTER = {"difference": 1e-6, "triton_seconds": 1.0, "torch_seconds": 2.0}
FORMAT_1 = {
    "kind": "backend verdicts",
    "version": 1,
    "verdicts": {"the key": {"backend": "triton", "fault": None, **FASTER}},
}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "A100")
    monkeypatch.setattr(verdicts, "_verdicts", {})
    monkeypatch.setattr(verdicts, "_warned", False)
    (tmp_path / "torchls").mkdir()
    return tmp_path / "torchls" / "backends.json"


class Trials:
    def __init__(self):
        self.count, self.findings = 0, FASTER

    def __call__(self, device, work):
        self.count += 1
        if isinstance(self.findings, Exception):
            raise self.findings
        return self.findings


@pytest.fixture
def trials(monkeypatch):
    monkeypatch.setattr(verdicts, "_run_trial", trials := Trials())
    return trials


def in_a_new_process(work=WORK):
    verdicts._verdicts.clear()
    return fastest_backend(DEVICE, work)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seconds", "backend"), [(1.0, "triton"), (3.0, "torch")])
def test_the_faster_backend_wins_and_is_remembered(seconds, backend, trials):
    trials.findings = FASTER | {"triton_seconds": seconds}
    assert [in_a_new_process(), in_a_new_process(WORK._replace(rank=50))] == 2 * [backend]
    assert trials.count == 1


def test_other_work_versions_and_gpus_are_checked_anew(trials, monkeypatch):
    for change in [{}, {"method": "sgd"}, {"rank": 65}, {"dtype": torch.float64}]:
        trials.findings = FASTER | {"difference": 0.0}
        in_a_new_process(WORK._replace(**change))
    for name in ["torch.__version__", "torch.version.cuda", "triton.__version__"]:
        monkeypatch.setattr(name, "99")
        in_a_new_process()
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "H100")
    in_a_new_process()
    assert trials.count == 8


@pytest.mark.parametrize(
    ("findings", "cause", "count"),
    [
        (FASTER | {"difference": 0.1}, "off by 1e-01", 2),
        (FASTER | {"difference": float("inf")}, "off by inf", 2),
        (RuntimeError("out of memory"), "out of memory", 3),
    ],
)
def test_a_failure_gives_torch_and_one_warning(findings, cause, count, trials):
    trials.findings = findings
    with pytest.warns(BackendWarning, match=cause) as caught:
        chosen = [fastest_backend(DEVICE, work) for work in (WORK, WORK, WORK._replace(rank=8))]
        chosen.append(in_a_new_process())
    assert (set(chosen), len(caught), trials.count) == ({"torch"}, 1, count)


def test_what_triton_cannot_take_is_not_checked(trials, monkeypatch):
    with warnings.catch_warnings(action="error"):
        assert in_a_new_process(Work("exact", 129, torch.float32)) == "torch"
        monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
        assert in_a_new_process() == "torch"
    assert trials.count == 0


def test_format_1_is_written_and_read(trials, cache, monkeypatch):
    monkeypatch.setattr(verdicts, "_key", lambda device, work: "the key")
    in_a_new_process()
    assert json.loads(cache.read_text()) == FORMAT_1
    assert (in_a_new_process(), trials.count) == ("triton", 1)


@pytest.mark.parametrize("content", ["", "[1]", '{"version": 1, "verdicts": 3}', '{"version": 2}'])
def test_a_damaged_file_is_replaced_and_a_newer_one_is_left(content, trials, cache):
    cache.write_text(content)
    assert in_a_new_process() == "triton"
    assert (cache.read_text() == content) == ("2" in content)


def test_no_place_for_the_file_is_no_failure(trials, cache):
    cache.mkdir()
    assert [fastest_backend(DEVICE, WORK) for _ in range(2)] == 2 * ["triton"]
    assert trials.count == 1


def test_the_trial_runs_in_a_process_of_its_own(monkeypatch):
    monkeypatch.setattr(verdicts, "_MOST_RATINGS", 20)
    verdict = check(DEVICE, Work("sgd", 2, torch.float64))
    assert verdict.fault is None and verdict.triton_seconds > 0 < verdict.torch_seconds


@pytest.mark.parametrize(
    ("script", "fault"),
    [
        ("kill -KILL $$", "it ended with status -9"),
        (
            "echo 'RuntimeError: illegal address\nadvice' >&2; exit 1",
            "RuntimeError: illegal address",
        ),
        ("exec sleep 9", "it did not finish in 0.1 seconds"),
    ],
)
def test_a_crash_or_a_hang_is_a_fault(script, fault, tmp_path, monkeypatch):
    (python := tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
    python.chmod(0o755)
    monkeypatch.setattr("sys.executable", str(python))
    if "sleep" in script:
        monkeypatch.setattr(verdicts, "_TIMEOUT_SECONDS", 0.1)
    assert check(DEVICE, WORK)[:2] == ("torch", fault)


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "C compiler" in check(DEVICE, WORK).fault


@pytest.mark.parametrize(("method", "spoiled"), [("cg", False), ("exact", True)])
def test_the_trial_tells_right_from_slightly_wrong(method, spoiled, monkeypatch):
    monkeypatch.setattr("torchls.kernels.self_check.trial._ROUNDS", 1)
    if spoiled:  # in one sample only, and not the one that is timed
        arrange = staticmethod(lambda p: dataclasses.replace(p, scale=1 + 0.02 * p.nonnegative))
        monkeypatch.setattr(solver_class("triton"), "arrange", arrange)
    assert (trial(DEVICE, method, 3, torch.float32, 12)["difference"] > 2e-3) == spoiled
