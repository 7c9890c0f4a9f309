"""The processes that train one model together, on `torch.distributed`."""

import atexit
import itertools
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from torchls.errors import InputError, TorchlsError


@dataclass(frozen=True)
class Processes:
    """One process needs no process group, and its exchanges do nothing."""

    device: torch.device
    number: int = 0
    count: int = 1

    @classmethod
    def join(cls, device: torch.device) -> "Processes":
        """Use the program's process group, or start the one that torchrun describes."""
        if not dist.is_available():
            return cls(device)
        if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) == 1:
            return cls(device)
        if device.type == "cuda":
            if device.index is None:
                device = _own_gpu()
            torch.cuda.set_device(device)
        if not dist.is_initialized():
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        return cls(device, dist.get_rank(), dist.get_world_size())

    @property
    def leads(self) -> bool:
        return self.number == 0

    def exchange(self, table: Tensor, bounds: Sequence[int]) -> None:
        """Process p has the rows `bounds[p]` up to `bounds[p + 1]`. Give every process all rows."""
        if self.count == 1:
            return
        with _reporting_loss():
            transfers = [
                dist.broadcast(table.narrow(0, start, stop - start), source, async_op=True)
                for source, (start, stop) in enumerate(itertools.pairwise(bounds))
                if stop > start
            ]
            for transfer in transfers:
                transfer.wait()

    def add_up(self, tensor: Tensor) -> None:
        """Replace a tensor on this process's device by its sum over all processes."""
        if self.count > 1:
            with _reporting_loss():
                dist.all_reduce(tensor)

    def gather(self, value: float) -> list[float]:
        """Every process's value."""
        if self.count == 1:
            return [value]
        values = torch.zeros(self.count, dtype=torch.float64, device=self.device)
        values[self.number] = value
        self.add_up(values)
        return values.tolist()

    def require_same(self, description: str, otherwise: str) -> None:
        """Wait for all processes, and fail in each of them unless they describe the same thing."""
        if len(set(self.gather(zlib.crc32(description.encode())))) > 1:
            raise InputError(otherwise)


def _own_gpu() -> torch.device:
    number = int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
    if number >= (count := torch.cuda.device_count()):
        raise InputError(
            f"this machine has {count} GPUs and more processes; start one process for each GPU, "
            "or use device 'cpu'"
        )
    return torch.device("cuda", number)


@contextmanager
def _reporting_loss() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise TorchlsError(
            f"an exchange between the training processes failed ({str(error).splitlines()[0]}); "
            "if one of them died, start the job again, and it resumes from its checkpoint"
        ) from error
