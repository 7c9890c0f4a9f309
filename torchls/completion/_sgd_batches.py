"""Feeds one process's ratings to a backend that steps on mini-batches."""

from collections.abc import Iterable

from torch import Tensor

from torchls.completion._run import Place
from torchls.completion._streaming import read_ahead
from torchls.data import Ratings
from torchls.data._loader import WINDOW_BYTES, RatingsLoader
from torchls.kernels._sgd import StepProblem, stepper_class

# Batches are small enough for every row to take many steps, and else large enough to be quick.
_BATCHES_PER_EPOCH, _BATCHES_PER_WINDOW = 128, 32
_SMALLEST_BATCH, _LARGEST_CPU_BATCH, _LARGEST_BATCH = 32, 2**13, 2**17


class BatchFeed:
    def __init__(self, train: Ratings, place: Place, seed: int, batch_size: int | None) -> None:
        self._place = place
        self._loader = RatingsLoader(
            train,
            batch_size or _batch_size(len(train), place),
            seed=seed,
            shard=(place.processes.number, place.processes.count),
            memory_budget=place.memory_budget,
            device=place.device,
        )

    def steps(self, problem: StepProblem, epoch: int) -> Iterable[tuple[int, Tensor | float]]:
        """Train one epoch. Yields each batch's size and sum of squared errors."""
        stepper, device = stepper_class(self._place.backend)(problem), self._place.device
        self._loader.set_epoch(epoch)
        windows = self._loader._windows()
        if self._loader._streams:
            windows = read_ahead(windows, lambda window: window.to(device), device)
        for window in windows:
            for user_rows, item_rows, values in window.batches():
                yield len(values), stepper.step(user_rows, item_rows, values)


def _batch_size(count: int, place: Place) -> int:
    size = count // (_BATCHES_PER_EPOCH * place.processes.count)
    size = min(size, _LARGEST_CPU_BATCH if place.device.type == "cpu" else _LARGEST_BATCH)
    if place.memory_budget is None:
        return max(size, _SMALLEST_BATCH)
    window = max(place.memory_budget // WINDOW_BYTES, 1)
    return max(min(size, window // _BATCHES_PER_WINDOW), min(_SMALLEST_BATCH, window))
