"""Feeds one process's ratings to a backend that steps on mini-batches."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchls.completion.training.resources import Resources
from torchls.completion.training.streaming import read_ahead
from torchls.data import Ratings, RatingsLoader
from torchls.data.internal import WINDOW_BYTES
from torchls.kernels.sgd import StepProblem, stepper_class

# Batches are small enough for every row to take many steps, and else large enough to be quick.
_BATCHES_PER_EPOCH, _BATCHES_PER_WINDOW = 128, 32
_SMALLEST_BATCH, _LARGEST_CPU_BATCH, _LARGEST_BATCH = 32, 2**13, 2**17


class BatchFeed:
    def __init__(
        self, train: Ratings, resources: Resources, seed: int, batch_size: int | None
    ) -> None:
        self._resources = resources
        self._loader = RatingsLoader(
            train,
            batch_size or _batch_size(len(train), resources),
            seed=seed,
            shard=(resources.processes.number, resources.processes.count),
            memory_budget=resources.memory_budget,
            device=resources.device,
        )

    def steps(self, problem: StepProblem, epoch: int) -> Iterable[tuple[int, Tensor | float]]:
        """Train one epoch. Yields each batch's size, and at the end the sum of squared errors."""
        stepper, device = stepper_class(self._resources.backend)(problem), self._resources.device
        self._loader.set_epoch(epoch)
        windows = self._loader._windows()
        if self._loader._streams:
            windows = read_ahead(windows, lambda window: window.to(device), device)
        sums = []  # adding up batch by batch would be a launch each
        for window in windows:
            errors = []
            for batch in window.batches():
                errors.append(stepper.step(*batch))
                yield len(batch[0]), 0.0
            sums.append(torch.stack(errors).sum())
        yield 0, torch.stack(sums).sum() if sums else 0.0


def _batch_size(count: int, resources: Resources) -> int:
    size = count // (_BATCHES_PER_EPOCH * resources.processes.count)
    size = min(size, _LARGEST_CPU_BATCH if resources.device.type == "cpu" else _LARGEST_BATCH)
    if resources.memory_budget is None:
        return max(size, _SMALLEST_BATCH)
    window = max(resources.memory_budget // WINDOW_BYTES, 1)
    return max(min(size, window // _BATCHES_PER_WINDOW), min(_SMALLEST_BATCH, window))
