"""Fits and judges the trainers that a search tries."""

import dataclasses
from typing import Any

from torchls.completion.models.base.hooks import Goal
from torchls.completion.training import Trainer
from torchls.completion.training.processes import Processes
from torchls.data import Ratings

LIST_LENGTH = 20
METRIC_NAMES = {"ranking": f"NDCG@{LIST_LENGTH}", "rating": "RMSE"}


class Trials:
    def __init__(self, goal: Goal, settings: dict[str, Any], processes: Processes) -> None:
        """Every trial runs with these further settings."""
        self._goal, self._settings, self._processes = goal, settings, processes

    def judge(self, trainer: Trainer, train: Ratings, valid: Ratings) -> float:
        model = dataclasses.replace(trainer, **self._settings).fit(train)
        if self._goal == "ranking":
            figure = model.evaluate(valid, LIST_LENGTH)["ndcg"]
        else:
            figure = model.evaluate(valid)["rmse"]
        return self._processes.gather(figure)[0]  # the leader's, so that all choose alike
