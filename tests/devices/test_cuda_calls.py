"""The branches that only CUDA takes, against mocks of `torch.cuda`."""

import contextlib
import threading
import weakref
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

from torchls.completion.training import streaming
from torchls.completion.training.processes import Processes
from torchls.data import synthetic_ratings
from torchls.errors import InputError
from torchls.kernels import choose

CUDA = torch.device("cuda", 1)


class Stream:
    """Work that is queued on it is finished only once something waits for it."""

    device = CUDA

    def __init__(self):
        self.queued, self.finished, self.waiters = [], set(), []

    def record_event(self):
        before = list(self.queued)
        return SimpleNamespace(synchronize=lambda: self._finish(before))

    def synchronize(self):
        self._finish(self.queued)

    def _finish(self, work):
        self.finished.update(work)
        self.waiters.append(threading.current_thread())


class Streams:
    def __init__(self):
        self.work, self.made, self.local = Stream(), [], threading.local()
        self.freed_in_use, self.alive = [], weakref.WeakSet()

    def new(self, device):
        self.made.append(Stream())
        return self.made[-1]

    def current(self, device=None):
        return getattr(self.local, "stream", self.work)

    @contextlib.contextmanager
    def using(self, stream):
        assert self.local.device == stream.device, "this would make a context on GPU 0"
        self.local.stream = stream
        yield
        del self.local.stream

    def set_device(self, device):
        self.local.device = device

    def copy(self, number):
        block = torch.tensor(number)
        self.current().queued.append(number)
        self.alive.add(block)
        weakref.finalize(block, self._free, number)
        return block

    def _free(self, number):
        if number in self.work.queued and number not in self.work.finished:
            self.freed_in_use.append(number)


@pytest.fixture
def streams(monkeypatch):
    streams = Streams()
    monkeypatch.setattr(torch.cuda, "Stream", streams.new)
    monkeypatch.setattr(torch.cuda, "set_device", streams.set_device)
    monkeypatch.setattr(torch.cuda, "stream", streams.using)
    monkeypatch.setattr(torch.cuda, "current_stream", streams.current)
    streaming._copy_stream.cache_clear()
    yield streams
    streaming._copy_stream.cache_clear()


@pytest.mark.parametrize("last", [5, 2], ids=["to the end", "abandoned"])
def test_blocks_arrive_before_their_work_and_outlast_it(streams, last):
    blocks = streaming.read_ahead(range(6), streams.copy, CUDA)
    for number in map(int, blocks):
        assert number in streams.made[0].finished
        assert len(streams.alive) <= 2
        assert threading.current_thread() not in streams.work.waiters
        streams.work.queued.append(number)
        if number == last < 5:
            blocks.close()
    assert streams.work.queued == list(range(last + 1))
    assert streams.freed_in_use == []


def test_all_passes_copy_on_one_stream(streams):
    for _ in range(3):
        assert len(list(streaming.read_ahead(range(2), streams.copy, CUDA))) == 2
    assert len(streams.made) == 1


def test_blocks_for_a_gpu_are_pinned():
    source = streaming.RowSource(synthetic_ratings(5, 5, 10), "user")
    assert source.loader([(0, 2)], CUDA).pin_memory
    assert not source.loader([(0, 2)], torch.device("cpu")).pin_memory


@pytest.fixture
def two_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 2)


def test_a_gpu_is_the_default(two_gpus):
    assert choose("auto", None) == ("torch", torch.device("cuda"))
    with pytest.raises(InputError, match="index below 2"):
        choose("auto", "cuda:2")
    with pytest.raises(InputError, match="runs on the CPU"):
        choose("native", "cuda")


def test_each_process_takes_its_own_gpu_before_joining_by_nccl(two_gpus, monkeypatch):
    calls = []
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(dist, "init_process_group", lambda backend, **_: calls.append(backend))
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    monkeypatch.setattr(dist, "get_rank", lambda: 3)
    monkeypatch.setattr(dist, "get_world_size", lambda: 4)
    assert Processes.join(torch.device("cuda")) == Processes(torch.device("cuda", 1), 3, 4)
    assert calls == [torch.device("cuda", 1), "nccl"]
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(InputError, match="has 2 GPUs"):
        Processes.join(torch.device("cuda"))
