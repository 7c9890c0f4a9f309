"""Fits and judges the trainers that a search tries."""

import dataclasses
from typing import Any

from torchls._core.sides import Side
from torchls.completion.models import MatrixFactorization, Recommender
from torchls.completion.models.base.hooks import Goal
from torchls.completion.models.parts.neighbors import Neighbors, Rule
from torchls.completion.trainers import ImplicitALS
from torchls.completion.training import Trainer
from torchls.completion.training.resources import Resources
from torchls.data import Ratings
from torchls.data.internal import Features

LIST_LENGTH = 20
METRIC_NAMES = {"ranking": f"NDCG@{LIST_LENGTH}", "rating": "RMSE"}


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

    def judge(self, trainer: Trainer, train: Ratings, valid: Ratings) -> float:
        model = self._fitted(dataclasses.replace(trainer, **self._settings), train)
        if self._goal == "ranking":
            figure = model.evaluate(valid, LIST_LENGTH)["ndcg"]
        else:
            figure = model.evaluate(valid)["rmse"]
        return self._resources.processes.gather(figure)[0]  # the leader's, so all choose alike

    def _fitted(self, trainer: Trainer, train: Ratings) -> Recommender:
        """The links are found once, and another weight for them needs no new fit."""
        if not isinstance(trainer, ImplicitALS):
            return trainer.fit(train, **self._features)
        plain, part = dataclasses.replace(trainer, neighbors=0.0), id(train)
        if part not in self._last_fits or self._last_fits[part][0] != plain:
            self._last_fits.pop(part, None)  # which makes room for the next
            self._last_fits[part] = plain, plain.fit(train, **self._features)
        model = self._last_fits[part][1]
        if part not in self._links:
            like = model.user_factors.detach()
            links = Neighbors.learn(train, Rule(), self._resources.backend, like)
            self._links[part] = links.grown(model.num_users, model.num_items)
        model._attach(self._links[part].weighted(trainer.neighbors))
        return model
