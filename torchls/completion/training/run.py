"""What the epoch loop and a training method need of each other."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from torchls.completion.models import Recommender


class Run(ABC):
    """One fit in progress."""

    metric = "train_rmse"  # the name of what `epoch` returns
    _model: Recommender

    @abstractmethod
    def epoch(self, number: int) -> float:
        """Train epoch `number`, counted from 1, and return the metric over all processes."""

    def state(self) -> dict[str, Tensor]:
        """Every live tensor that later epochs depend on, the same in all processes.

        A checkpoint stores them, and resuming overwrites them in place. Random numbers are not
        among them: each epoch takes its own from `epoch_seed`.
        """
        return {name: values.detach() for name, values in self._model.named_parameters()}

    def publish(self) -> None:  # noqa: B027
        """Bring the model up to date with the state, unless the state is the model's own."""

    def conclude(self) -> None:
        """The same, for the last time."""
        self.publish()


def epoch_seed(seed: int, epoch: int, *streams: int) -> int:
    """An independent seed for each epoch, and for each further stream within it."""
    return int(np.random.SeedSequence([seed, epoch, *streams]).generate_state(1, np.uint64)[0] >> 1)
