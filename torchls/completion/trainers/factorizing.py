"""What the trainers of a `MatrixFactorization` share: its rank, and training by epochs."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import torch

from torchls._core.checks import check_integer, check_number
from torchls.completion.models.factorization import MAX_RANK, MatrixFactorization, add_ids
from torchls.completion.trainers.warm_start import copy_learned
from torchls.completion.training.epochs import EpochLoop, Stopping
from torchls.completion.training.resources import Resources
from torchls.completion.training.run import Run
from torchls.completion.training.trainer import Job, Trainer
from torchls.data import Ratings
from torchls.errors import InputError
from torchls.kernels.self_check import Work, fastest_backend

# The native backend is through an exact epoch of so many multiplications in a few hundredths of a
# second, and through the whole fit in about the time that a GPU takes to load its libraries.
_SMALL_PRODUCTS = 2**30


@dataclass(frozen=True, kw_only=True)
class FactorizingTrainer(Trainer[MatrixFactorization]):
    """Learns factors, epoch by epoch.

    Args:
        rank: Length of a factor, at most 4096.
        epochs: Passes over the ratings. All of them run unless `tolerance` or `patience` is set.
        tolerance: Stop once an epoch changes the training loss by no more than this share.
        patience: Stop once so many epochs have not improved on `valid`, and return the best one.
    """

    rank: int = 32
    epochs: int = 12
    tolerance: float | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("rank", self.rank, 1, MAX_RANK)
        check_integer("epochs", self.epochs, 1)
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance)
        if self.patience is not None:
            check_integer("patience", self.patience, 1)

    @abstractmethod
    def _new_model(self, train: Ratings, resources: Resources) -> MatrixFactorization:
        """The untrained model, with its objective."""

    @abstractmethod
    def _start(self, job: Job, model: MatrixFactorization) -> Run: ...

    def _fit(self, job: Job) -> MatrixFactorization:
        if self.patience is not None and job.valid is None:
            raise InputError("patience needs validation ratings; pass valid, or use tolerance")
        home = job.resources.device
        job = replace(job, resources=self._suited(job.train, job.resources))
        model, processes = self._new_model(job.train, job.resources), job.resources.processes
        add_ids(model, {side: features.ids for side, features in job.features.items()})
        start = None if job.start is None else copy_learned(job.start, model)
        identity = self._identity(job, start)
        run = self._start(replace(job, resources=job.resources.measured()), model)
        stopping = Stopping(self.epochs, self.tolerance, self.patience)
        loop = EpochLoop(model, run, stopping, processes, job.valid)
        loop.run(job.checkpoint, identity, type(self).__name__, self.progress)
        return model if job.resources.device == home else model.to(home)

    def _suited(self, train: Ratings, resources: Resources) -> Resources:
        if self.backend != "auto" or resources.device.type == "cpu":
            return resources
        small = self.device is None and self._products(train) <= _SMALL_PRODUCTS
        if small and (on_cpu := resources.native()) is not None:
            return on_cpu
        if resources.device.type != "cuda":
            return resources
        work = Work(self._kernel_method(train, resources.device), self.rank, resources.dtype)
        return replace(resources, backend=fastest_backend(resources.device, work))

    def _kernel_method(self, train: Ratings, device: torch.device) -> str:
        """Which of the kernels an epoch takes, as `Work` names them."""
        return "exact"

    def _products(self, train: Ratings) -> int:
        """The multiplications of an epoch of exact solves."""
        rank, rows = int(self.rank), train.num_users + train.num_items
        return (len(train) + rows * rank // 6) * rank**2

    def _untrained(
        self, train: Ratings, resources: Resources, *, biases: bool, standardize: bool
    ) -> MatrixFactorization:
        return MatrixFactorization.from_ratings(
            train,
            self.rank,
            biases=biases,
            standardize=standardize,
            seed=int(self.seed),
            device=resources.device,
            dtype=resources.dtype,
        )
