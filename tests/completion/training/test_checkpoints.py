import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest
import torch

import torchls
from tests.completion.fits import TRAINERS, assert_identical, pairs, small_split
from tests.completion.training import processes
from tests.disk import disk_full_after
from torchls._core.storage import read_tensors, write_tensors
from torchls.errors import StoredFileError

FIXTURES = Path(__file__).parents[1] / "fixtures"


def trainer(method="als", **settings):
    return TRAINERS[method](**{"rank": 5, "epochs": 6, "device": "cpu"} | settings)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.checkpoint"


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("method", TRAINERS)
def test_more_epochs_carry_a_fit_further_bit_for_bit(method, backend, path):
    train, valid = small_split()
    expected = trainer(method, backend=backend, epochs=14, patience=3).fit(train, valid)
    for epochs in (2, 14, 14):
        model = trainer(method, backend=backend, epochs=epochs, patience=3).fit(train, valid, path)
    assert_identical(model, expected)


def fit_at_length(method, epochs, path):
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    trainer(method, epochs=epochs).fit(*small_split(), checkpoint=path)


def epochs_done(path):
    return len(read_tensors(path, "checkpoint", 2)[1]["history"]) if path.exists() else -1


@pytest.mark.parametrize("method", TRAINERS)
def test_a_fit_killed_again_and_again_ends_where_an_unbroken_one_does(method, path, threads):
    threads(1)
    moments = random.Random(method)
    for _ in range(3):
        before = epochs_done(path)
        process = processes.start(fit_at_length, method, 10**6, path)
        processes.wait_for(lambda before=before: epochs_done(path) > before)
        time.sleep(moments.uniform(0, 0.03))
        process.kill()
        assert processes.exit_code(process) == -signal.SIGKILL
    settings = trainer(method, epochs=epochs_done(path) + 2)
    assert_identical(settings.fit(*small_split(), path), settings.fit(*small_split()))


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 1), (signal.SIGTERM, 143)])
def test_ctrl_c_and_sigterm_leave_a_usable_checkpoint(stop, code, path):
    process = processes.start(fit_at_length, "als", 10**6, path)
    processes.wait_for(lambda: epochs_done(path) > 1)
    os.kill(process.pid, stop)
    assert processes.exit_code(process) == code
    settings = trainer(epochs=epochs_done(path) + 1)
    assert_identical(settings.fit(*small_split(), path), settings.fit(*small_split()))


def test_a_full_disk_leaves_the_previous_checkpoint_whole(path):
    train, _ = small_split()
    trainer(epochs=2).fit(train, checkpoint=path)
    before = path.read_bytes()
    with disk_full_after(1000), pytest.raises(OSError, match=path.name):
        trainer().fit(train, checkpoint=path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_another_fit_is_refused_with_the_difference(path):
    train, valid = small_split()
    first = trainer().fit(train, checkpoint=path)
    before = path.read_bytes()
    changed = torchls.Ratings(*pairs(train), train.values.roll(1))
    for attempt, message in [
        (lambda: trainer(rank=6).fit(train, None, path), "rank is 5 there and 6 here"),
        (lambda: trainer(reg=1.0, seed=2).fit(train, None, path), "seed is 0 .*reg is 10.0"),
        (
            lambda: trainer("gibbs").fit(train, None, path),
            r"\(method is ALS there and Gibbs here\)",
        ),
        (lambda: trainer().fit(changed, None, path), "the training data"),
        (lambda: trainer().fit(train, valid, path), "the validation data"),
        (lambda: trainer().fit(train, None, path, model=first), "the starting model"),
        (lambda: trainer(epochs=3).fit(train, None, path), "already trained 6 epochs"),
    ]:
        with pytest.raises(StoredFileError, match=message):
            attempt()
    assert path.read_bytes() == before


def rewrite(path, version=1, **changes):
    tensors, info, _ = read_tensors(path, "checkpoint", 2)
    write_tensors(path, "checkpoint", version, tensors | changes, info)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "altered": lambda path: path.write_bytes(path.read_bytes()[:-9] + b"123456789"),
    "newer": lambda path: rewrite(path, version=3),
    "other tensors": lambda path: rewrite(path, user_factors=torch.zeros(3, 5)),
    "is a model file": lambda path: trainer().fit(small_split()[0]).save(path),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_refused_and_left_alone(damage, path):
    train, _ = small_split()
    trainer().fit(train, checkpoint=path)
    DAMAGE[damage](path)
    before = path.read_bytes()
    with pytest.raises(StoredFileError, match=damage):
        trainer().fit(train, checkpoint=path)
    assert path.read_bytes() == before


def fixture_ratings():
    cells = [(user, item) for user in range(7) for item in range(6) if (user + 2 * item) % 5]
    return torchls.Ratings(*zip(*cells, strict=True), [1 + user * item % 5 for user, item in cells])


@pytest.mark.parametrize("method", TRAINERS)
def test_format_1_checkpoints_always_resume(method, path):
    """Each holds two epochs at rank 2. Never write them again: they stand for users' files."""
    shutil.copy(FIXTURES / f"{method}-1.checkpoint", path)
    stored = read_tensors(path, "checkpoint", 2)[1]["history"]
    model = trainer(method, rank=2, epochs=4).fit(fixture_ratings(), checkpoint=path)
    assert model.history[:2] == stored and len(model.history) == 4
    assert model.predict(*pairs(fixture_ratings())).isfinite().all()


def test_a_setting_that_format_1_did_not_have_was_off_there(path):
    shutil.copy(FIXTURES / "implicit-1.checkpoint", path)
    with pytest.raises(StoredFileError, match="popularity"):
        trainer("implicit", rank=2, popularity=0.5).fit(fixture_ratings(), checkpoint=path)
