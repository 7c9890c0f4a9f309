"""What the epoch loop and a training method need of each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchls.completion._model import MatrixFactorization
from torchls.completion._processes import Processes


@dataclass(frozen=True)
class Place:
    """Where a fit runs."""

    backend: str  # never "auto"
    device: torch.device
    dtype: torch.dtype
    processes: Processes
    memory_budget: int | None  # bytes of ratings that this process may hold at once

    def measured(self) -> "Place":
        """With no budget given, ratings may take half of the memory that a GPU has free now."""
        if self.memory_budget is None and (free := _free_bytes(self.device)) is not None:
            return replace(self, memory_budget=free // 2)
        return self

    def work_bytes(self) -> int | None:
        """The room for a kernel's temporary tensors."""
        free = _free_bytes(self.device)
        return self.memory_budget if free is None else free // 4


class Run(ABC):
    """One fit in progress."""

    figure = "train_rmse"  # the name of what `epoch` returns
    _model: MatrixFactorization

    @abstractmethod
    def epoch(self, number: int) -> float:
        """Train epoch `number`, counted from 1, and return the figure over all processes."""

    def state(self) -> dict[str, Tensor]:
        """Every live tensor that later epochs depend on, the same in all processes.

        A checkpoint stores them, and resuming overwrites them in place. Random numbers are not
        among them: each epoch takes its own from `epoch_seed`.
        """
        return {name: values.detach() for name, values in self._model.named_parameters()}

    def publish(self) -> None:  # noqa: B027
        """Bring the model up to date with the state, unless the state is the model's own."""


def epoch_seed(seed: int, epoch: int, *streams: int) -> int:
    """An independent seed for each epoch, and for each further stream within it."""
    return int(np.random.SeedSequence([seed, epoch, *streams]).generate_state(1, np.uint64)[0] >> 1)


def _free_bytes(device: torch.device) -> int | None:
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
