"""Runs a method on a backend: times an epoch, and compares with the torch backend in float64."""

import dataclasses
import functools
import math
import os
import traceback
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls.completion import ALS, SGD, Gibbs, ImplicitALS, MatrixFactorization
from torchls.completion.trainers.factorizing import FactorizingTrainer
from torchls.data import Ratings
from torchls.data.internal import select_rows
from torchls.errors import InputError
from torchls.kernels import choose
from torchls.kernels.self_check import TOLERANCES, Sample, difference

METHODS: dict[str, FactorizingTrainer] = {
    "als cholesky": ALS(solver="cholesky"),
    "als cg": ALS(solver="cg"),
    "implicit cholesky": ImplicitALS(solver="cholesky"),
    "implicit cg": ImplicitALS(solver="cg"),
    "gibbs": Gibbs(),
    "sgd": SGD(),
}

# Whole fits of these differ between devices: in their random numbers, and in which rows CG leaves
# to an exact solve. So row solves are compared instead.
_SAMPLES = {"gibbs": ["weighted draw"], "implicit cg": ["implicit cg", "weighted diagonal cg"]}
_EPOCHS = 2  # the first pays for compiling and for warming up
_SGD_BATCH = 2**16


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


def cause_of(error: Exception) -> str:
    return traceback.format_exception_only(error)[0].splitlines()[0]


class Trials:
    """Each reference is computed once, for all backends."""

    def __init__(self, ratings: Ratings, *, rank: int, dtype: torch.dtype, seed: int) -> None:
        self.tolerance = TOLERANCES[dtype]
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
            actual = self._tables(method, trainer, native_sgd, model)
        except Exception as error:  # whatever a driver or compiler raises is the finding
            return Trial(backend, device, method, False, error=cause_of(error))
        worst, seconds = difference(actual, expected), model.history[-1]["seconds"]
        if not math.isfinite(worst):
            return Trial(backend, device, method, False, error="the result is not finite")
        return Trial(backend, device, method, worst <= self.tolerance, seconds, worst)

    def _trainer(self, method: str, **settings: Any) -> FactorizingTrainer:
        return dataclasses.replace(self._trainers[method], progress=False, **settings)

    def _compute_reference(self, method: str, native_sgd: bool) -> list[Tensor]:
        trainer = self._trainer(method, backend="torch", device="cpu", dtype=torch.float64)
        return self._tables(method, trainer, native_sgd)

    def _tables(
        self,
        method: str,
        trainer: FactorizingTrainer,
        native_sgd: bool,
        fitted: MatrixFactorization | None = None,
    ) -> list[Tensor]:
        """What is compared. Random numbers differ between devices, so it depends on none."""
        if method in _SAMPLES:
            backend, device = choose(trainer.backend, trainer.device)
            shape = trainer.rank, trainer.dtype, device, len(self._ratings)
            solves = (Sample(name, *shape).set_up(backend) for name in _SAMPLES[method])
            return [table for solve in solves for table in solve()]
        if isinstance(trainer, SGD):
            ratings = _one_batch(self._ratings, distinct=native_sgd)
            fitted = dataclasses.replace(trainer, batch_size=len(ratings)).fit(ratings)
        elif fitted is None:
            fitted = trainer.fit(self._ratings)
        return [table.detach() for table in fitted.parameters()]


def _one_batch(ratings: Ratings, distinct: bool) -> Ratings:
    """Ratings for a single step of SGD, which no shuffle changes.

    The native backend steps rating by rating. That is the same step if no two share a row.
    """
    batch = select_rows(ratings, np.arange(min(len(ratings), _SGD_BATCH)))
    if distinct:
        rows = np.arange(len(batch))
        return Ratings(rows, rows, batch.values)
    return batch
