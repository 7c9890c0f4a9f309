"""What a fit runs on."""

from dataclasses import dataclass, replace

import torch

from torchls._core.memory import free_bytes
from torchls.completion.training.processes import Processes
from torchls.kernels.backends import has_native


@dataclass(frozen=True)
class Resources:
    """The backend, device, precision, processes and memory of one fit."""

    backend: str  # never "auto"
    device: torch.device
    dtype: torch.dtype
    processes: Processes
    memory_budget: int | None  # bytes of ratings that this process may hold at once

    def measured(self) -> "Resources":
        """With no budget given, ratings may take half of the memory that a GPU has free now."""
        if self.memory_budget is None and (free := free_bytes(self.device)) is not None:
            return replace(self, memory_budget=free // 2)
        return self

    def native(self) -> "Resources | None":
        """The same on the native backend, if that is built and no other process takes part."""
        if self.processes.count > 1 or not has_native():
            return None
        cpu = torch.device("cpu")
        return replace(self, backend="native", device=cpu, processes=Processes(cpu))

    def work_bytes(self) -> int | None:
        """The room for a kernel's temporary tensors."""
        free = free_bytes(self.device)
        return self.memory_budget if free is None else free // 4
