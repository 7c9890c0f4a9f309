"""The loop that all trainers share: progress, validation, early stopping and checkpoints."""

import math
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor
from tqdm import tqdm

from torchls._core.storage import StrPath, prefixed
from torchls.completion.models import Recommender
from torchls.completion.ranking.metrics import GOAL_METRICS, is_nearly_all_seen
from torchls.completion.training.checkpoint import restore_checkpoint, write_checkpoint
from torchls.completion.training.processes import Processes
from torchls.completion.training.run import Run
from torchls.data import Ratings
from torchls.errors import DataWarning, DivergenceError, StoredFileError


class Stopping(NamedTuple):
    epochs: int
    tolerance: float | None
    patience: int | None


class EpochLoop:
    """Everything it decides follows from the history, so a resumed fit decides the same."""

    def __init__(
        self,
        model: Recommender,
        run: Run,
        stopping: Stopping,
        processes: Processes,
        valid: Ratings | None,
    ) -> None:
        self._model, self._run, self._stopping, self._processes = model, run, stopping, processes
        self._valid, self._has_warned = valid, False
        self._metric = GOAL_METRICS[model.goal].name
        self._state = run.state()
        self._best: dict[str, Tensor] = {}
        if stopping.patience is not None:
            self._best = {name: tensor.clone() for name, tensor in self._state.items()}

    def run(
        self,
        checkpoint: StrPath | None,
        identity: dict[str, Any],
        label: str,
        progress: bool | None,
    ) -> None:
        if checkpoint is not None:
            self._resume(checkpoint, identity)
        history = self._model.history
        with (
            _exit_on_sigterm(),
            tqdm(
                desc=label,
                total=self._stopping.epochs,
                initial=len(history),
                unit="epoch",
                disable=self._processes.hides_progress(progress),
            ) as bar,
        ):
            if not history:  # so that even a stop in the first epoch leaves a checkpoint
                self._save(checkpoint, identity)
            while not self._finished():
                metrics = self._train_epoch()
                self._save(checkpoint, identity)
                bar.set_postfix({name: f"{value:.4f}" for name, value in metrics.items()}, False)
                bar.update()
        for name, tensor in self._best.items():
            self._state[name].copy_(tensor)
        self._run.conclude()

    def _train_epoch(self) -> dict[str, float]:
        history = self._model.history
        number, start = len(history) + 1, time.perf_counter()
        metrics = {self._run.metric: self._run.epoch(number)}
        seconds = time.perf_counter() - start
        if not math.isfinite(metrics[self._run.metric]):
            raise DivergenceError(
                f"the loss overflowed in epoch {number}; standardize or rescale the ratings, "
                "raise the penalty, or use dtype=torch.float64"
            )
        if self._valid is not None:
            # All processes take the leader's metric, so that they stop together.
            found = self._validate(self._valid) if self._processes.leads else 0.0
            metrics[f"valid_{self._metric}"] = self._processes.gather(found)[0]
        history.append({"epoch": number, "seconds": seconds, **metrics})
        if self._best and self._epochs_since_best() == 0:
            for name, tensor in self._state.items():
                self._best[name].copy_(tensor)
        return metrics

    def _validate(self, valid: Ratings) -> float:
        self._run.publish()
        quiet = warnings.catch_warnings(action="ignore", category=DataWarning)
        with quiet if self._has_warned else nullcontext():
            found = self._model.evaluate(valid)
        self._has_warned = is_nearly_all_seen(found)
        return found[self._metric]

    def _finished(self) -> bool:
        history, stopping = self._model.history, self._stopping
        if len(history) >= stopping.epochs:
            return True
        if len(history) < 2:
            return False
        if stopping.patience is not None and self._epochs_since_best() >= stopping.patience:
            return True
        before, now = (epoch[self._run.metric] for epoch in history[-2:])
        return stopping.tolerance is not None and abs(before - now) <= stopping.tolerance * before

    def _epochs_since_best(self) -> int:
        return len(self._model.history) - best_epoch(self._model)

    def _stored_tensors(self) -> dict[str, Tensor]:
        return self._state | prefixed("best", self._best)

    def _save(self, checkpoint: StrPath | None, identity: dict[str, Any]) -> None:
        if checkpoint is not None and self._processes.leads:
            write_checkpoint(checkpoint, identity, self._stored_tensors(), self._model.history)

    def _resume(self, checkpoint: StrPath, identity: dict[str, Any]) -> None:
        history = restore_checkpoint(checkpoint, identity, self._stored_tensors(), self._processes)
        if len(history) > self._stopping.epochs:
            raise StoredFileError(
                f"{checkpoint} has already trained {len(history)} epochs, more than "
                f"epochs={self._stopping.epochs}; raise epochs, or use another checkpoint path"
            )
        self._model.history = history


def best_epoch(model: Recommender) -> int:
    """By the validation metrics in its history; the first of equals."""
    name, sign = GOAL_METRICS[model.goal]
    return int(max(model.history, key=lambda epoch: sign * epoch[f"valid_{name}"])["epoch"])


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, which removes a half-written file. A program's own handler
    stays in place."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
