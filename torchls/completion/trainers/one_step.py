"""What the trainers share whose model is one scorer with a closed form."""

import time
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torchls.completion.models import Recommender
from torchls.completion.models.component import Component
from torchls.completion.models.history import History
from torchls.completion.training.resources import Resources
from torchls.completion.training.trainer import Job, Trainer
from torchls.data import Ratings


@dataclass(frozen=True, kw_only=True)
class OneStepTrainer(Trainer[Recommender]):
    """Learns in one step, so `fit` has no use for a checkpoint or a model to start from."""

    _needs_values: ClassVar[bool] = False

    @abstractmethod
    def _learn(self, train: Ratings, resources: Resources) -> Component: ...

    def _fit(self, job: Job) -> Recommender:
        if job.resources.processes.count > 1:  # each learns the whole, and all must learn the same
            self._identity(job)
        start, train = time.perf_counter(), job.counted().train
        scorer = self._learn(train, job.resources)
        model = Recommender(train.num_users, train.num_items)
        model.add_module(type(scorer).__name__.lower(), scorer)
        model.user_ids, model.item_ids = train.user_ids, train.item_ids
        model.interactions = History.of(train).with_repeats(train)
        metrics = {"epoch": 1, "seconds": time.perf_counter() - start}
        if job.valid is not None:
            metrics["valid_ndcg"] = model.evaluate(job.valid)["ndcg"]
        model.history = [metrics]
        return model
