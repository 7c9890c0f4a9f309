"""What a fit holds on a GPU follows from the memory that is free there."""

import dataclasses

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchls import ALS, SGD
from torchls._core.memory import free_bytes
from torchls.completion.training import resources
from torchls.data import RatingsLoader, synthetic_ratings
from torchls.kernels.rows.blocks import RowsByLength

aten = torch.ops.aten
RATINGS = synthetic_ratings(30, 20, 300)


class Sizes(TorchDispatchMode):
    """The numbers of elements that some operation has made on the device."""

    def __init__(self, operation, dtype):
        super().__init__()
        self.operation, self.dtype, self.made = operation, dtype, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if func.overloadpacket is self.operation and result.dtype == self.dtype:
            self.made += [] if result.is_cpu else [result.numel()]
        return result


@pytest.fixture
def gpu_memory(monkeypatch):
    """`gpu_memory(free, cached)`: what the driver has left, and what torch holds unused."""

    def pretend(free, cached):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 10**9))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 10**6 + cached)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 10**6)
        monkeypatch.setattr(resources, "free_bytes", lambda _: free_bytes(torch.device("cuda")))

    return pretend


def fit(trainer, device, **settings):
    settings |= {"rank": 4, "epochs": 1, "backend": "torch", "device": device}
    dataclasses.replace(trainer, **settings).fit(RATINGS)


@pytest.mark.parametrize(("trainer", "held_bytes"), [(ALS(), 16), (SGD(batch_size=40), 32)])
@pytest.mark.parametrize(
    ("free", "cached", "given", "held"),
    [(2, 0, None, True), (1.9, 0, None, False), (0.5, 1.5, None, True), (9, 0, 0.9, False)],
    ids=["room", "no room", "room in torch's cache", "a budget comes first"],
)
def test_budgets_follow_free_memory(
    trainer, held_bytes, free, cached, given, held, gpu_memory, device
):
    """Sizes are in units of all ratings, which may take half of what is free."""
    unit = held_bytes * len(RATINGS)
    gpu_memory(int(free * unit), int(cached * unit))
    with Sizes(aten._to_copy, torch.int32) as copied:  # the reading thread's are not seen
        fit(trainer, device, memory_budget=given and int(given * unit))
    assert (len(RATINGS) in copied.made) == held


@pytest.mark.parametrize(("free", "fits"), [(10**6, False), (12_000, True)])
def test_gathered_factors_follow_free_memory(free, fits, gpu_memory, device):
    gpu_memory(free, 0)
    with Sizes(aten.index_select, torch.float32) as gathered:
        fit(ALS(), device)
    assert (4 * max(gathered.made) <= 12_000 / 16) == fits


@pytest.mark.parametrize("work_bytes", [None, 1 << 20])
def test_blocks_fit_the_work_memory_and_a_cuda_grid(work_bytes):
    fixed = torch.empty(10, 4, device="meta")
    rows = RowsByLength(torch.arange(0, 800_001, 4), fixed.device)
    counts = [len(block.numbers) for block in rows.blocks(fixed, work_bytes)]
    assert sum(counts) == 200_000
    assert max(counts) == (65_535 if work_bytes is None else 4096)


def test_a_gpu_pads_small_blocks_rather_than_launch_many():
    lengths = torch.tensor([0, 0, *range(1, 1000)])
    offsets = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    found = {}
    for place in ("cpu", "meta"):
        fixed = torch.empty(10, 64, device=place)
        blocks = RowsByLength(offsets, fixed.device).blocks(fixed, None)
        found[place] = [(len(block.numbers), block.longest) for block in blocks]
    # 724 rows have 261,726 entries of padding, just within 64 MiB. Empty rows stay apart.
    assert found["meta"] == [(724, 999), (275, 275), (2, 0)]
    assert len(found["cpu"]) > 20


def test_a_gpu_shuffles_in_parts_that_fit_the_budget(device):
    ratings = synthetic_ratings(100, 100, 5001)
    loader = RatingsLoader(ratings, 1000, device=device)
    with Sizes(aten.randperm, torch.int32) as shuffled:
        passes = [torch.cat([users * 100 + items for users, items, _ in loader]) for _ in range(2)]
    assert 48 * max(shuffled.made) < 7 * len(ratings)
    pairs = ratings.user_rows.long() * 100 + ratings.item_rows
    for order in map(torch.Tensor.cpu, passes):
        assert torch.equal(order.sort().values, pairs.sort().values)
        assert abs(torch.stack([order, pairs]).double().corrcoef()[0, 1]) < 0.1
    assert not torch.equal(*passes)
