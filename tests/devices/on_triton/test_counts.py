"""What an epoch asks of a GPU. `scripts/benchmark counts` counts it at Netflix's shape."""

import dataclasses

import pytest
import torch

from scripts.benchmarks.counting import count_epoch, interpreted_traffic
from tests.devices.on_triton.device import DEVICE, needs_triton
from tests.kernels.row_problems import make
from torchls import ALS, SGD, Gibbs, ImplicitALS
from torchls.data import synthetic_ratings
from torchls.kernels.rows import solve_rows

pytestmark = [
    needs_triton,
    pytest.mark.skipif(DEVICE.type != "cpu", reason="counts in Triton's interpreter"),
]

RATINGS = synthetic_ratings(60, 40, 1200)
NETFLIX_BATCHES = 767


def counts(trainer):
    return count_epoch(dataclasses.replace(trainer, rank=8, backend="triton"), RATINGS)


@pytest.mark.parametrize(
    "trainer",
    [ALS(solver="cg"), ALS(solver="cholesky"), ImplicitALS(solver="cg", popularity=0.2)],
    ids=["cg", "exact", "implicit"],
)
def test_an_epoch_takes_few_launches_and_a_wait_for_each_side(trainer):
    found = counts(trainer)
    assert 4 <= found.launches <= 200 and found.waits == 2


def test_a_gibbs_sweep_also_waits_for_two_priors_and_a_rotation():
    found = counts(Gibbs())
    assert found.launches <= 190 and found.waits == 2 + 3  # Netflix's users take more chunks


def test_an_sgd_step_takes_three_launches_and_no_wait():
    few, many = (counts(SGD(batch_size=len(RATINGS) // batches)) for batches in (2, 12))
    assert (many.launches - few.launches, many.waits) == (3 * 10, few.waits)
    assert few.launches + 3 * NETFLIX_BATCHES < 4000


@pytest.mark.parametrize(("cg_steps", "passes"), [(0, 1), (3, 4)])
def test_a_pass_reads_each_factor_once_and_writes_none(cg_steps, passes):
    moved = []
    for length in (1, 11):
        with interpreted_traffic() as traffic:
            solve_rows("triton", *make("biased", 8, [length], torch.float32, cg_steps=cg_steps))
        moved.append(traffic.bytes)
    # Each pass reads a factor and its column. The first also reads the rating and the bias.
    assert moved[1] - moved[0] == 10 * (passes * (8 * 4 + 4) + 8)
