"""The settings and the `fit` that all trainers share."""

import dataclasses
import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from torchls._storage import StrPath
from torchls.completion._epochs import EpochLoop
from torchls.completion._limits import MAX_RANK, check_count
from torchls.completion._model import MatrixFactorization
from torchls.completion._processes import Processes
from torchls.completion._run import Place, Run
from torchls.completion._settings import check_choice, check_number, check_whole
from torchls.completion._warm_start import copy_learned
from torchls.data import Ratings
from torchls.data._prepared import for_training
from torchls.data._spans import byte_count
from torchls.errors import DataError, InputError
from torchls.kernels._backends import BACKENDS, choose

# A checkpoint can be resumed with other values of these.
_FREE_SETTINGS = {"epochs", "backend", "device", "distributed", "memory_budget", "progress"}


@dataclass(frozen=True, kw_only=True)
class Trainer(ABC):
    """A trainer holds settings only. All trainers have these.

    Args:
        rank: Length of a factor, at most 4096.
        epochs: Passes over the ratings. All of them run unless `tolerance` or `patience` is set.
        seed: Fixes the result on a given backend and machine; on CUDA, up to rounding.
        backend: "auto", "torch", "native" or "triton". "auto" is native on the CPU, else torch.
        device: By default CUDA where there is one, else the CPU.
        dtype: `torch.float32` or `torch.float64`.
        tolerance: Stop once an epoch changes the training loss by no more than this share.
        patience: Stop once so many epochs have not improved on `valid`, and return the best one.
        memory_budget: Bytes, or a size like "512MB". Ratings beyond it are streamed in blocks.
        distributed: Train together with the other processes, where torchrun or the program has
            set up several. Each of them must then call `fit`, with the same ratings.
        progress: Show a progress bar. By default only on a terminal.
    """

    rank: int = 32
    epochs: int = 12
    seed: int = 0
    backend: str = "auto"
    device: torch.device | str | None = None
    dtype: torch.dtype = torch.float32
    tolerance: float | None = None
    patience: int | None = None
    memory_budget: int | str | None = None
    distributed: bool = True
    progress: bool | None = None

    _needs_values: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("rank", self.rank, MAX_RANK)
        check_count("epochs", self.epochs)
        check_whole("seed", self.seed)
        check_choice("backend", self.backend, BACKENDS)
        check_choice("dtype", self.dtype, (torch.float32, torch.float64))
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance)
        if self.patience is not None:
            check_count("patience", self.patience)
        self._budget_bytes()

    def fit(
        self,
        train: Ratings,
        valid: Ratings | None = None,
        checkpoint: StrPath | None = None,
        *,
        model: MatrixFactorization | None = None,
    ) -> MatrixFactorization:
        """Train a new model and return it, on the trainer's device.

        Args:
            train: The ratings to learn.
            valid: Held-out ratings, judged after each epoch into `model.history`.
            checkpoint: A file that is written after each epoch. If it exists, training resumes
                from it; more `epochs` than before carry it further.
            model: Start from this model's rows, for the ids that it knows. It is not changed.
        """
        self._check_ratings(train, valid)
        train, place = for_training(train), self._place()
        with torch.no_grad(), torch.autocast(place.device.type, enabled=False):
            fitted = self._new_model(train, place)
            start = None if model is None else copy_learned(model, fitted)
            identity = {}
            if checkpoint is not None or place.processes.count > 1:
                identity = self._identity(train, valid, start)
            place.processes.require_same(
                json.dumps([identity, int(self.epochs), checkpoint is None]),
                "the processes have different ratings or settings; give them all the same, or "
                "set distributed=False to train a separate model in each",
            )
            run = self._start(train, fitted, place.measured())
            EpochLoop(self, fitted, run, place.processes, valid).run(checkpoint, identity)
        return fitted

    @abstractmethod
    def _new_model(self, train: Ratings, place: Place) -> MatrixFactorization:
        """The untrained model, with its objective."""

    @abstractmethod
    def _start(self, train: Ratings, model: MatrixFactorization, place: Place) -> Run: ...

    def _untrained(
        self, train: Ratings, place: Place, *, biases: bool, standardize: bool
    ) -> MatrixFactorization:
        return MatrixFactorization.from_ratings(
            train,
            self.rank,
            biases=biases,
            standardize=standardize,
            seed=int(self.seed),
            device=place.device,
            dtype=place.dtype,
        )

    def _settings(self) -> dict[str, Any]:
        """Those that a checkpoint must share."""
        names = [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in names if name not in _FREE_SETTINGS}

    def _identity(self, train: Ratings, valid: Ratings | None, start: str | None) -> dict[str, Any]:
        identity = {
            "method": type(self).__name__,
            "the training data": _describe(train),
            "the validation data": None if valid is None else _describe(valid),
            "the starting model": start,
            **self._settings(),
        }
        return json.loads(json.dumps(identity, default=_plain))

    def _place(self) -> Place:
        backend, device = choose(self.backend, self.device)
        processes = Processes.join(device) if self.distributed else Processes(device)
        return Place(backend, processes.device, self.dtype, processes, self._budget_bytes())

    def _budget_bytes(self) -> int | None:
        budget = self.memory_budget
        return None if budget is None else byte_count("memory_budget", budget)

    def _check_ratings(self, train: Ratings, valid: Ratings | None) -> None:
        if self.patience is not None and valid is None:
            raise InputError("patience needs validation ratings; pass valid, or use tolerance")
        for name, ratings in {"train": train, "valid": train if valid is None else valid}.items():
            if not isinstance(ratings, Ratings):
                raise InputError(
                    f"{name} must be Ratings, not {type(ratings).__name__}; "
                    "make them with read_ratings or Ratings"
                )
            if len(ratings) == 0:
                raise DataError(f"{name} holds no ratings; check the file or the split")
            if self._needs_values and not ratings._has_values:
                raise DataError(
                    f"{name} has no rating values for {type(self).__name__} to predict; name the "
                    "value column, or use ImplicitALS (method 'implicit') for clicks"
                )


def _describe(ratings: Ratings) -> str:
    return f"{len(ratings):,} ratings with checksum {ratings._fingerprint()}"


def _plain(setting: Any) -> Any:
    """NumPy's numbers and torch's dtypes, as JSON can hold them."""
    return setting.item() if hasattr(setting, "item") else str(setting)
