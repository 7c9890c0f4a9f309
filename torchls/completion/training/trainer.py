"""The settings and the `fit` that all trainers share."""

import dataclasses
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import torch

from torchls._core.autodiff import full_precision
from torchls._core.checks import check_choice, check_flags, check_number, check_seed
from torchls._core.memory import byte_count
from torchls._core.sides import SIDES, Side, ids_of
from torchls._core.storage import StrPath
from torchls.completion.models import Recommender
from torchls.completion.settings import as_json, changed_settings
from torchls.completion.training.checkpoint import SearchLog
from torchls.completion.training.processes import Processes
from torchls.completion.training.resources import Resources
from torchls.data import Ratings
from torchls.data.internal import Features, as_counts, check_ratings, for_training, read_features
from torchls.errors import DataError, InputError
from torchls.kernels import BACKENDS, choose

Model = TypeVar("Model", bound=Recommender)

# A checkpoint can be resumed with other values of these.
_FREE_SETTINGS = {
    "epochs",
    "backend",
    "device",
    "distributed",
    "memory_budget",
    "progress",
    "timeout",
}


@dataclass(frozen=True)
class Job:
    """What one call of `fit` was given, and what it runs on."""

    train: Ratings
    valid: Ratings | None
    checkpoint: StrPath | None
    start: Recommender | None
    resources: Resources
    log: SearchLog | None = None  # what validation has settled, which the checkpoint keeps
    given: Ratings | None = None  # `train` before `counted`, which is what a checkpoint names
    features: dict[Side, Features] = dataclasses.field(default_factory=dict)

    def counted(self) -> "Job":
        """With the values of a repeated pair added up, as clicks are."""
        return dataclasses.replace(
            self, train=for_training(as_counts(self.train)), given=self.given or self.train
        )


@dataclass(frozen=True, kw_only=True)
class Trainer(ABC, Generic[Model]):
    """A trainer holds settings only. All trainers have these.

    Args:
        seed: Fixes the result on a given backend and machine; on CUDA, up to rounding.
        backend: "auto", "torch", "native" or "triton". "auto" is native on the CPU. On CUDA it is
            Triton where a check on that GPU finds it right and faster, and else torch.
        device: By default CUDA where there is one, else the CPU. Left to the default, little data
            is trained on the CPU, and the model is then moved.
        dtype: `torch.float32` or `torch.float64`.
        memory_budget: Bytes, or a size like "512MB". Ratings beyond it are streamed in blocks.
        distributed: Train together with the other processes, where torchrun or the program has
            set up several. Each of them must then call `fit`, with the same ratings.
        timeout: Seconds to wait for another process, after which the fit fails. By default that
            of the process group: torch's is 30 minutes on CPUs and 10 on GPUs.
        progress: Show a progress bar. By default only on a terminal.
    """

    seed: int = 0
    backend: str = "auto"
    device: torch.device | str | None = None
    dtype: torch.dtype = torch.float32
    memory_budget: int | str | None = None
    distributed: bool = True
    timeout: float | None = None
    progress: bool | None = None

    _needs_values: ClassVar[bool] = True
    _takes_features: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]  # or dataclass writes its own

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in changed_settings(self).items())
        return f"{type(self).__name__}({', '.join(settings)})"

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_choice("backend", self.backend, BACKENDS)
        check_choice("dtype", self.dtype, (torch.float32, torch.float64))
        check_flags(distributed=self.distributed, progress=self.progress or False)
        self._budget_bytes()
        if self.timeout is not None:
            check_number("timeout", self.timeout, positive=True)

    @full_precision
    def fit(
        self,
        train: Ratings,
        valid: Ratings | None = None,
        checkpoint: StrPath | None = None,
        *,
        model: Recommender | None = None,
        user_features: Any = None,
        item_features: Any = None,
    ) -> Model:
        """Train a new model and return it, on the trainer's device.

        Args:
            train: The ratings to learn.
            valid: Held-out ratings, evaluated after each epoch into `model.history`.
            checkpoint: A file that is written after each epoch. If it exists, training resumes
                from it; more `epochs` than before carry it further.
            model: Start from this model's rows, for the ids that it knows. It is not changed.
            user_features: As `item_features`.
            item_features: A file or frame whose first column is the ids, or a pair of ids and
                embeddings [ids, any]. `model.features` tells how each column was read. Ids that
                have no ratings are predicted from their features.
        """
        self._check_ratings(train, valid)
        features = self._read_features(train, user_features, item_features)
        job = Job(
            for_training(train), valid, checkpoint, model, self._resources(), features=features
        )
        with torch.no_grad():
            return self._fit(job)

    @abstractmethod
    def _fit(self, job: Job) -> Model: ...

    def _identity(self, job: Job, start: str | None = None) -> dict[str, Any]:
        """What a checkpoint and all processes must share. `start` is a warm start's checksum."""
        processes = job.resources.processes
        if job.checkpoint is None and processes.count == 1:
            return {}
        names = [field.name for field in dataclasses.fields(self)]
        checksums = {side: features.checksum() for side, features in job.features.items()}
        identity = {
            "method": type(self).__name__,
            "the starting model": start,
            **(job.log.as_identity() if job.log else {}),
            **{f"the {side} features": checksums.get(side) for side in SIDES},
            **{name: getattr(self, name) for name in names if name not in _FREE_SETTINGS},
        }
        train = job.train if job.given is None else job.given
        data = {"the training data": train, "the validation data": job.valid}
        for name, ratings in data.items():
            identity[name] = ratings and (
                f"{len(ratings):,} ratings with checksum {ratings.table.fingerprint()}"
            )
        shared = [identity, getattr(self, "epochs", None), job.checkpoint is None]
        if not processes.agree(json.dumps(as_json(shared))):
            raise InputError(
                "the processes have different ratings or settings; give them all the same, "
                "or set distributed=False to train a separate model in each"
            )
        return as_json(identity)

    def _resources(self) -> Resources:
        backend, device = choose(self.backend, self.device)
        processes = Processes.join(device, self.timeout) if self.distributed else Processes(device)
        return Resources(backend, processes.device, self.dtype, processes, self._budget_bytes())

    def _suited(self, train: Ratings, resources: Resources) -> Resources:
        """What to train on, where the settings leave a choice that depends on the work."""
        return resources

    def _budget_bytes(self) -> int | None:
        budget = self.memory_budget
        return None if budget is None else byte_count("memory_budget", budget)

    def _read_features(self, train: Ratings, *sources: Any) -> dict[Side, Features]:
        found = {}
        for side, source in zip(SIDES, sources, strict=True):
            if source is None:
                continue
            if not self._takes_features:
                raise InputError(
                    f"{type(self).__name__} takes no {side}_features; use ALS, ImplicitALS or Gibbs"
                )
            found[side] = read_features(f"{side}_features", source)
            found[side].require_overlap(ids_of(train, side), train.table.counts(side) > 0)
        return found

    def _check_ratings(self, train: Ratings, valid: Ratings | None) -> None:
        for name, ratings in {"train": train, "valid": train if valid is None else valid}.items():
            check_ratings(name, ratings)
            if self._needs_values and not ratings.table.has_values:
                raise DataError(
                    f"{name} has no rating values for {type(self).__name__} to predict; name the "
                    "value column, or use Auto or ImplicitALS (method 'implicit') for clicks"
                )
