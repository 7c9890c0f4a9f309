"""Compares trainers on held-out ratings. Both `Auto` and `torchls tune` search with it."""

import dataclasses
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torchls.completion.ranking.metrics import GOAL_METRICS, Goal
from torchls.completion.training import Trainer
from torchls.completion.training.sampling import Split
from torchls.data import Ratings

Candidate = TypeVar("Candidate", bound=Trainer)
# The settings that are one step up (1) or down (-1) from a trainer's.
Move = Callable[[Any, int], dict[str, Any]]

_LONGEST_WALK = 6


@dataclass
class Search:
    """Evaluates no trainer twice, so a search that is given earlier metrics retraces its steps."""

    goal: Goal
    splits: Callable[[], Iterable[Split]]
    evaluate: Callable[[Trainer, Ratings, Ratings], float]  # fits one part, tests on the other
    metrics: dict[str, list[float]] = field(default_factory=dict)  # by trainer, for each split
    after_trial: Callable[[], object] = lambda: None

    def run(self, trainers: Sequence[Trainer]) -> list[list[float]]:
        """Each trainer's metric on each split. The splits are asked for one at a time."""
        new = {repr(each): each for each in trainers if repr(each) not in self.metrics}
        if new:
            by_split = [
                [self.evaluate(trainer, *split) for trainer in new.values()]
                for split in self.splits()
            ]
            self.metrics.update(zip(new, map(list, zip(*by_split, strict=True)), strict=True))
            self.after_trial()
        return [self.metrics[repr(trainer)] for trainer in trainers]

    def metric(self, trainer: Trainer) -> float:
        return statistics.fmean(self.run([trainer])[0])

    def best(self, trainers: Iterable[Candidate]) -> Candidate:
        """The first of equals."""
        return max(trainers, key=lambda each: GOAL_METRICS[self.goal].sign * self.metric(each))

    def gain(self, trainer: Trainer, over: Trainer) -> float:
        """How much better it is, relative to the other."""
        before, now = self.metric(over), self.metric(trainer)
        return GOAL_METRICS[self.goal].sign * (now - before) / (before or 1)

    def climb(self, best: Candidate, moves: Iterable[Move], least_gain: float = 0.0) -> Candidate:
        """Take each move, up or else down, for as long as a step gains more than `least_gain`."""
        for move in moves:
            start = best
            for direction in (1, -1):
                for _ in range(_LONGEST_WALK):
                    candidate = dataclasses.replace(best, **move(best, direction))
                    if self.gain(candidate, over=best) <= least_gain:
                        break
                    best = candidate
                if best is not start:
                    break
        return best


def scaling(factor: float, *names: str) -> Move:
    """Multiplies or divides these settings together."""
    return lambda trainer, direction: {
        name: rounded(getattr(trainer, name) * factor**direction) for name in names
    }


def rounded(setting: float) -> float:
    """To two digits: no search can tell more, and a recipe should be easy to read."""
    return float(f"{setting:.2g}")
