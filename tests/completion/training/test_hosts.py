"""One job on two hosts with separate folders, under torchrun."""

import time

import torch

import torchls
from tests.completion.fits import pairs, small_split
from tests.completion.training.hosts import two_hosts
from tests.completion.training.processes import history_in, wait_for

TIMEOUT = 8
GRACE = 60  # for a busy machine to wind the job up; torch's own timeout is 1,800 s


def start(hosts, port, epochs):
    """The first host runs process 0."""
    train = "train ratings --method gibbs --rank 4 --dtype float64 --device cpu --out model"
    arguments = f"{train} --checkpoint checkpoint --epochs {epochs} --timeout {TIMEOUT}"
    master = f"--master-addr={hosts[0].address} --master-port={port}"
    for number, host in enumerate(hosts):
        host.torchrun(f"--nnodes=2 --node-rank={number} {master}".split(), arguments.split())


def train_further(hosts, port):
    """Start a job without end, and return once it has added epochs to the checkpoint."""
    checkpoint = hosts[0].folder / "checkpoint"
    before = history_in(checkpoint)
    start(hosts, port, 10**6)

    def has_advanced():
        assert all(host.is_running() for host in hosts), [host.outcome() for host in hosts]
        return len(history_in(checkpoint)) > len(before) + 2

    wait_for(has_advanced)
    assert history_in(checkpoint)[: len(before)] == before


def failures(hosts):
    since = time.monotonic()
    statuses, logs = zip(*(host.outcome() for host in hosts), strict=True)
    assert time.monotonic() - since < TIMEOUT + GRACE
    assert 0 not in statuses
    return logs


def test_a_job_outlives_a_killed_worker_and_a_cut_link(tmp_path):
    train, test = small_split()
    with two_hosts(tmp_path) as hosts:
        first, second = hosts
        for host in hosts:
            torchls.data.prepare(train, host.folder / "ratings")

        train_further(hosts, 29500)
        second.kill_worker()
        assert "error: an exchange between the training processes failed" in failures(hosts)[0]

        train_further(hosts, 29501)
        second.ip("link set cable down")
        for log in failures(hosts):
            assert "error: another training process did not answer within the timeout" in log
        second.ip("link set cable up")

        # The hosts swap numbers, so process 0 is now the one without a checkpoint.
        assert not (second.folder / "checkpoint").exists()
        history = history_in(first.folder / "checkpoint")
        start(hosts[::-1], 29502, len(history) + 3)
        for status, log in (host.outcome() for host in hosts):
            assert status == 0, log

    model = torchls.load(second.folder / "model")
    assert model.history[:-3] == history
    alone = torchls.Gibbs(rank=4, epochs=len(history) + 3, dtype=torch.float64, device="cpu")
    torch.testing.assert_close(model.predict(*pairs(test)), alone.fit(train).predict(*pairs(test)))
