"""The processes that train one model together, on `torch.distributed`."""

import atexit
import itertools
import os
import re
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from torchls.errors import InputError, TorchlsError

_LONGEST_WAIT = 2e6  # seconds; more milliseconds overflow 32 bits

# By backend and timeout, for as long as the default group lives.
_SECOND_GROUPS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Processes:
    """One process needs no process group, and its exchanges do nothing."""

    device: torch.device
    number: int = 0
    count: int = 1
    group: "dist.ProcessGroup | None" = None  # None is torch's default group

    @classmethod
    def join(cls, device: torch.device, timeout: float | None = None) -> "Processes":
        """Use the program's process group, or start the one that torchrun describes."""
        if not dist.is_available():
            return cls(device)
        if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) == 1:
            return cls(device)
        if device.type == "cuda":
            if device.index is None:
                device = _own_gpu()
            torch.cuda.set_device(device)
        limit = None
        if timeout is not None:  # torch counts whole milliseconds, and takes 0 for no limit
            limit = timedelta(seconds=min(max(float(timeout), 0.001), _LONGEST_WAIT))
        with _reporting_loss():
            if not dist.is_initialized():
                dist.init_process_group(_usual_backend(device.type), timeout=limit)
                atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
            group = _group_for(device.type, limit)
        return cls(device, dist.get_rank(), dist.get_world_size(), group)

    @property
    def leads(self) -> bool:
        return self.number == 0

    def hides_progress(self, progress: bool | None) -> bool | None:
        """A trainer's setting as tqdm's `disable`. Only the leader shows a bar."""
        return None if self.leads and progress is None else not (self.leads and progress)

    def exchange(self, table: Tensor, bounds: Sequence[int]) -> None:
        """Process p has the rows `bounds[p]` up to `bounds[p + 1]`. Give every process all rows."""
        if self.count == 1:
            return
        with _reporting_loss():
            transfers = [
                dist.broadcast(
                    table.narrow(0, start, stop - start), source, self.group, async_op=True
                )
                for source, (start, stop) in enumerate(itertools.pairwise(bounds))
                if stop > start
            ]
            for transfer in transfers:
                transfer.wait()

    def share(self, tensor: Tensor, source: int) -> None:
        """Overwrite a tensor, on any device, with the one that process `source` has."""
        if self.count > 1:
            sent = tensor.to(self.device).contiguous()
            with _reporting_loss():
                dist.broadcast(sent, source, self.group)
            tensor.copy_(sent)

    def share_text(self, text: str, source: int) -> str:
        """The text that process `source` has."""
        own = text.encode(errors="backslashreplace")
        length = int(self.gather(len(own))[source])
        shared = torch.tensor(list(own.ljust(length)[:length]), dtype=torch.uint8, device="cpu")
        self.share(shared, source)
        return shared.numpy().tobytes().decode()

    def add_up(self, tensor: Tensor) -> None:
        """Replace a tensor on this process's device by its sum over all processes."""
        if self.count > 1:
            with _reporting_loss():
                dist.all_reduce(tensor, group=self.group)

    def gather(self, value: float) -> list[float]:
        """Every process's value."""
        if self.count == 1:
            return [value]
        values = torch.zeros(self.count, dtype=torch.float64, device=self.device)
        values[self.number] = value
        self.add_up(values)
        return values.tolist()

    def agree(self, description: str) -> bool:
        """Wait for all processes, and tell whether they describe the same thing."""
        return len(set(self.gather(zlib.crc32(description.encode())))) == 1


def _usual_backend(device_type: str) -> str:
    return "nccl" if device_type == "cuda" else "gloo"


def _group_for(device_type: str, limit: timedelta | None) -> "dist.ProcessGroup | None":
    """The default group if it suits, or else a second one, which leaves the program's as it is."""
    backends = dict(pair.split(":") for pair in dist.get_backend_config().split(","))
    if device_type in backends and limit is None:
        return None
    key = backends.get(device_type, _usual_backend(device_type)), limit
    groups = _SECOND_GROUPS.setdefault(dist.group.WORLD, {})
    if key not in groups:
        groups[key] = dist.new_group(backend=key[0], timeout=limit)
    return groups[key]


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
        cause = re.sub(r"^\[\S+\] ", "", str(error).partition("\n")[0])  # without gloo's file name
        if re.search("timed out|timeout", cause, re.IGNORECASE):
            raise TorchlsError(
                f"another training process did not answer within the timeout ({cause}); check its "
                "machine and the network, or raise timeout; then start the job again, and it "
                "resumes from its checkpoint"
            ) from error
        raise TorchlsError(
            f"an exchange between the training processes failed ({cause}); "
            "if one of them died, start the job again, and it resumes from its checkpoint"
        ) from error
