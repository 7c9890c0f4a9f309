import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT
from torchls import __version__
from torchls.completion.training.trainer import Trainer


@pytest.fixture
def no_training(monkeypatch):
    monkeypatch.setattr(Trainer, "fit", lambda *_: pytest.fail("the mistake was not found first"))


def assert_one_line(outcome, phrase):
    assert outcome.status in (1, 2)
    [line] = outcome.err.splitlines()
    assert line.startswith("torchls: error: ")
    assert phrase in line


@pytest.mark.parametrize(
    ("command", "phrase"),
    [
        ("trian", "invalid choice"),
        ("train --epoch 3", "did you mean --epochs?"),
        ("train --rank many", "'many' is not a whole number"),
        ("train --rank 5000", "4,096"),
        ("train --threads 99999999999", "1 to 1024"),
        ("train --reg nan", "finite"),
        ("train --reg 1,2,3", "pair"),
        ("train --method svd", "als, sgd"),
        ("train --method gibbs --solver cg", "gibbs has no setting solver"),
        ("train --device abacus", "not a device"),
        ("train --memory-budget lots", "512MB"),
        ("train --threshold 4", "give -k"),
        ("train --holdout 1", "fraction"),
        ("train --patience 2 --valid-fraction 0", "--patience needs"),
        ("train --plot curves.txt", ".png"),
        ("train --config absent.toml", "absent.toml"),
        ("train absent.csv", "absent.csv"),
        ("train all.csv --synthetic-users 9", "not both"),
        ("train all.csv --test absent.csv", "absent.csv"),
        ("train all.csv --test test.csv --holdout 0.1", "not both"),
        ("train all.csv --titles absent.csv", "absent.csv"),
        ("train all.csv --user nobody", "nobody"),
        ("train all.csv --split time", "no times"),
        ("train all.csv --out absent/model", "absent/model"),
        ("train all.csv --out .", "directory"),
        ("train all.csv --out ./all.csv", "overwrite"),
        ("train all.csv --out same --checkpoint same", "overwrite"),
        ("tune all.csv --folds 1", "2 or more"),
        ("tune all.csv --method gibbs --regs 1", "infers"),
        ("tune all.csv --split time", "no times"),
        ("backtest", "needs RATINGS"),
        ("backtest all.csv", "no times"),
        ("backtest all.csv --plot windows.txt", ".png"),
        ("evaluate model test.csv --excluded 100", "--excluded applies to the ranking metrics"),
        ("prepare all.csv", "--out"),
        ("evaluate absent test.csv", "absent"),
        ("evaluate test.csv model", "not a torchls model"),
        ("predict model test.csv --std", "gibbs"),
        ("predict model test.csv --out model", "overwrite"),
        ("recommend model -k 0", "1 or more"),
        ("recommend model --users-file model", "UTF-8"),
    ],
)
def test_a_mistake_is_one_line_before_any_training(torchls, model, no_training, command, phrase):
    assert_one_line(torchls(command), phrase)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("rnak = 3", "did you mean rank?"),
        ("rank = 3.5", "key rank"),
        ("rank = true", "key rank"),
        ("biases = 'no'", "true or false"),
        ("ratings = ['a', 'b']", "not a list"),
        ("rank =", "not valid TOML"),
        ("[trainer]\nrank = 3", "top level"),
        ("method = 'implicit'\nbiases = true", "implicit has no setting biases"),
    ],
)
def test_a_mistake_in_a_config(torchls, no_training, text, phrase):
    Path("config.toml").write_text(text)
    assert_one_line(torchls("train --config config.toml"), phrase)


@pytest.mark.parametrize(
    ("stop", "status"), [(KeyboardInterrupt(), 130), (SystemExit(143), 143), (MemoryError(), 1)]
)
def test_stopped_training_ends_cleanly_and_saves_no_model(torchls, monkeypatch, stop, status):
    def fit(*_):
        raise stop

    monkeypatch.setattr(Trainer, "fit", fit)
    outcome = torchls("train all.csv --out model")
    assert outcome.status == status
    assert outcome.err.count("\n") <= 1
    assert not Path("model").exists()


def python(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, stderr=subprocess.PIPE, text=True, **options)


def test_a_broken_pipe_is_silent(model):
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "torchls", "recommend", "model", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_version_and_help_do_not_import_torch():
    script = """
import sys
from torchls.cli import _main
commands = [name.replace("_", "-") for name in _main._COMMANDS]
for argv in [["--version"], ["--help"], *([name, "--help"] for name in commands)]:
    assert _main.main(argv) == 0
assert not {"torch", "numpy"} & set(sys.modules)
"""
    done = python("-c", script, stdout=subprocess.PIPE)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"torchls {__version__}\n")
    assert "usage: torchls prepare" in done.stdout
