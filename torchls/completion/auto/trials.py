"""Fits and evaluates the trainers that a search tries."""

import dataclasses
from typing import Any

from torchls._core.sides import Side
from torchls.completion.models import MatrixFactorization, Recommender
from torchls.completion.models.neighbors import Neighbors, Rule
from torchls.completion.ranking.metrics import GOAL_METRICS, Goal
from torchls.completion.trainers import ImplicitALS
from torchls.completion.training import Trainer
from torchls.completion.training.resources import Resources
from torchls.data import Ratings
from torchls.data.internal import Features

LIST_LENGTH = 20


class Trials:
    def __init__(
        self,
        goal: Goal,
        settings: dict[str, Any],
        resources: Resources,
        features: dict[Side, Features],
    ) -> None:
        """Every trial runs with these further settings, and these features."""
        self._features: dict[str, Any] = {f"{side}_features": own for side, own in features.items()}
        self._goal, self._settings, self._resources = goal, settings, resources
        # For each training part, by its id.
        self._links: dict[int, Neighbors] = {}
        self._last_fits: dict[int, tuple[ImplicitALS, MatrixFactorization]] = {}

    def evaluate(self, trainer: Trainer, train: Ratings, valid: Ratings) -> float:
        model = self._fitted(dataclasses.replace(trainer, **self._settings), train)
        length = LIST_LENGTH if self._goal == "ranking" else None
        metric = model.evaluate(valid, length)[GOAL_METRICS[self._goal].name]
        return self._resources.processes.gather(metric)[0]  # the leader's, so all choose alike

    def _fitted(self, trainer: Trainer, train: Ratings) -> Recommender:
        """Links are found once, if a trainer asks for them. Another weight needs no new fit."""
        if not isinstance(trainer, ImplicitALS):
            return trainer.fit(train, **self._features)
        plain, part = dataclasses.replace(trainer, neighbors=0.0), id(train)
        if part not in self._last_fits or self._last_fits[part][0] != plain:
            self._last_fits.pop(part, None)  # which makes room for the next
            self._last_fits[part] = plain, plain.fit(train, **self._features)
        model = self._last_fits[part][1]
        if trainer.neighbors:
            if part not in self._links:
                like = model.user_factors.detach()
                self._links[part] = Neighbors.learn(train, Rule(), self._resources.backend, like)
                self._links[part].grow(model.num_users, model.num_items)
            model.neighbors = self._links[part]
            self._links[part].settings["weight"] = float(trainer.neighbors)
        elif hasattr(model, "neighbors"):
            del model.neighbors
        return model
