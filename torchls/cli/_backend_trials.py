"""Runs a method on a backend: times an epoch, and compares with the torch backend in float64."""

import dataclasses
import functools
import math
import os
import platform
import traceback
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.sparse_rows import SparseRows
from torchls.completion import ALS, SGD, Gibbs, ImplicitALS, MatrixFactorization
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.data import Ratings
from torchls.errors import InputError
from torchls.kernels import choose
from torchls.kernels.rows import RowProblem, Unknowns, solve_rows

METHODS: dict[str, FactorizingTrainer] = {
    "als cholesky": ALS(solver="cholesky"),
    "als cg": ALS(solver="cg"),
    "implicit cholesky": ImplicitALS(solver="cholesky"),
    "implicit cg": ImplicitALS(solver="cg"),
    "gibbs": Gibbs(),
    "sgd": SGD(),
}

_TOLERANCES = {torch.float32: 2e-3, torch.float64: 1e-8}
_EPOCHS = 2  # the first pays for compiling and for warming up
_SGD_BATCH = 2**16
_NEGLIGIBLE_NORM = 1e-2  # a table this small may be all rounding


class Unavailable(NamedTuple):
    backend: str
    device: str
    reason: str


class Trial(NamedTuple):
    backend: str
    device: str
    method: str
    agrees: bool
    seconds: float | None = None
    difference: float | None = None  # the worst table's distance from its reference, over its norm
    error: str | None = None


def survey(
    only_backend: str | None, only_device: str | None
) -> tuple[list[tuple[str, str]], list[Unavailable]]:
    """The pairs of backend and device that can run here, and why the others cannot."""
    pairs = [("native", "cpu"), ("torch", "cpu"), ("torch", "cuda")]
    pairs.append(("triton", "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"))
    available, unavailable = [], []
    for backend, device in dict.fromkeys((name, only_device or usual) for name, usual in pairs):
        if only_backend in (None, backend):
            try:
                choose(backend, device)
                available.append((backend, device))
            except InputError as error:
                unavailable.append(Unavailable(backend, device, str(error)))
    return available, unavailable


def device_name(device: str) -> str:
    if device.startswith("cuda"):
        return torch.cuda.get_device_name(device)
    if device.startswith("cpu"):
        return f"{platform.machine()}, threads: {torch.get_num_threads()}"
    return device


class Trials:
    """Each reference is computed once, for all backends."""

    def __init__(self, ratings: Ratings, *, rank: int, dtype: torch.dtype, seed: int) -> None:
        self.tolerance = _TOLERANCES[dtype]
        self._ratings = ratings
        self._trainers = {
            method: dataclasses.replace(
                trainer, rank=rank, dtype=dtype, seed=seed, epochs=_EPOCHS, distributed=False
            )
            for method, trainer in METHODS.items()
        }
        self._reference = functools.cache(self._compute_reference)

    def run(self, method: str, backend: str, device: str) -> Trial:
        trainer = self._trainer(method, backend=backend, device=device)
        native_sgd = backend == "native" and isinstance(trainer, SGD)
        expected = self._reference(method, native_sgd)
        try:
            model = trainer.fit(self._ratings)
            actual = self._tables(trainer, native_sgd, model)
        except Exception as error:  # whatever a driver or compiler raises is the finding
            cause = traceback.format_exception_only(error)[0].splitlines()[0]
            return Trial(backend, device, method, False, error=cause)
        differences = list(map(_difference, actual, expected))
        if not all(map(math.isfinite, differences)):
            return Trial(backend, device, method, False, error="the result is not finite")
        worst, seconds = max(differences), model.history[-1]["seconds"]
        return Trial(backend, device, method, worst <= self.tolerance, seconds, worst)

    def _trainer(self, method: str, **settings: Any) -> FactorizingTrainer:
        return dataclasses.replace(self._trainers[method], progress=False, **settings)

    def _compute_reference(self, method: str, native_sgd: bool) -> list[Tensor]:
        trainer = self._trainer(method, backend="torch", device="cpu", dtype=torch.float64)
        return self._tables(trainer, native_sgd)

    def _tables(
        self,
        trainer: FactorizingTrainer,
        native_sgd: bool,
        fitted: MatrixFactorization | None = None,
    ) -> list[Tensor]:
        """What is compared. Random numbers differ between devices, so it depends on none."""
        if isinstance(trainer, Gibbs):
            return _draw(trainer, self._ratings)
        if isinstance(trainer, SGD):
            ratings = _one_batch(self._ratings, distinct=native_sgd)
            fitted = dataclasses.replace(trainer, batch_size=len(ratings)).fit(ratings)
        elif fitted is None:
            fitted = trainer.fit(self._ratings)
        return [table.detach() for table in fitted.parameters()]


def _draw(trainer: Gibbs, ratings: Ratings) -> list[Tensor]:
    """One draw of all users, with noise from the CPU."""
    backend, device = choose(trainer.backend, trainer.device)
    generator, users = torch.Generator().manual_seed(trainer.seed), ratings.num_users

    def normal(*shape: int) -> Tensor:
        drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        return drawn.to(device, trainer.dtype)

    problem = RowProblem(
        fixed=normal(ratings.num_items, trainer.rank) / trainer.rank**0.5,
        fixed_biases=normal(ratings.num_items),
        penalty=1.0,
        bias_penalty=1.0,
    )
    factors, biases = normal(users, trainer.rank), normal(users)
    centers, noise = normal(users, 1 + trainer.rank), normal(users, 1 + trainer.rank)
    rows = SparseRows(*ratings._grouped("user"))
    solve_rows(backend, rows, problem, Unknowns(factors, biases, centers, noise))
    return [factors, biases]


def _one_batch(ratings: Ratings, distinct: bool) -> Ratings:
    """Ratings for a single step of SGD, which no shuffle changes.

    The native backend steps rating by rating. That is the same step if no two share a row.
    """
    batch = ratings._select(np.arange(min(len(ratings), _SGD_BATCH)))
    if distinct:
        rows = np.arange(len(batch))
        return Ratings(rows, rows, batch.values)
    return batch


def _difference(actual: Tensor, expected: Tensor) -> float:
    distance = (actual.cpu().double() - expected).norm()
    return float(distance / expected.norm().clamp(min=_NEGLIGIBLE_NORM))
