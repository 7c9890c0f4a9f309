"""Real child processes that start quickly, forked from one that has imported torch."""

import multiprocessing
import time

from torchls._core.storage import read_tensors

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torchls.completion", "scipy.sparse", "tests.completion.fits"])
PATIENCE = 120  # seconds; only a hang takes so long


def start(function, *arguments):
    process = CONTEXT.Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join(PATIENCE)
    hung = process.is_alive()
    process.kill()
    assert not hung
    return process.exitcode


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def history_in(checkpoint):
    return read_tensors(checkpoint, "checkpoint", 2)[1]["history"] if checkpoint.exists() else []
