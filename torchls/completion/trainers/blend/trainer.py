"""The trainer of a blend."""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tqdm import tqdm

from torchls._core.checks import check_choice, check_flags
from torchls.completion.models import MatrixFactorization
from torchls.completion.models.factorization import blended_scorers
from torchls.completion.ranking.report import users_repeat
from torchls.completion.settings import shared_settings
from torchls.completion.trainers.blend.scorers import Lineup, add_scorers
from torchls.completion.trainers.blend.splits import (
    LIST_LENGTH,
    given_split,
    uses_times,
    validation_splits,
)
from torchls.completion.trainers.blend.weighing import Weighing
from torchls.completion.trainers.implicit import ImplicitALS
from torchls.completion.training.checkpoint import SearchLog
from torchls.completion.training.sampling import features_of, sample_of_users
from torchls.completion.training.trainer import Job
from torchls.data import Ratings
from torchls.data.internal import for_training
from torchls.errors import DataWarning

_MOST_EVENTS = 3_000_000  # to learn the weights on


@dataclass(frozen=True, kw_only=True)
class Blend(ImplicitALS):
    """A learned sum of scorers: factors, neighbours, trend, recent taste, transitions and repeats.

    `fit` holds out validation events, fits the scorers on the rest, and learns their weights by a
    multinomial logit. Then it fits the scorers on everything. Given `valid`, it learns the weights
    on that. Lists with `include_seen` have weights of their own. The settings of `ImplicitALS`
    are those of the factors, and `Auto` chooses them.

    Args:
        goal: "ranking" for the items that a user will come to, or "next" for the very next one.
        future: Use the events' times, and validate on the latest. By default, if there are times.
        neighbors: 0 leaves out all links between items, which saves their memory.

    Example:
        >>> clicks = torchls.Ratings(["ann", "ann", "bob"], ["tea", "milk", "tea"])
        >>> Blend(rank=2).fit(clicks).recommend("bob").items
        [['milk']]
    """

    goal: str = "ranking"
    future: bool | None = None
    rank: int = 256
    epochs: int = 5
    alpha: float = 12.0
    reg: float | tuple[float, float] = 40.0
    reg_per_rating: float = 0.55
    popularity: float = 0.1
    activity: float = 0.1
    neighbors: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("goal", self.goal, ("ranking", "next"))
        check_flags(future=self.future or False)

    def _fit(self, job: Job) -> MatrixFactorization:
        log = job.log or SearchLog(job.checkpoint, self._identity(job), job.resources.processes)
        job = job.counted()
        has_repeats = job.train.table.sums_events
        lineup = Lineup(
            self.goal, uses_times(job.train, self.future), self.neighbors > 0, has_repeats
        )
        if job.valid is not None:  # the model does not learn from it, so one fit does for both
            stopping = None if self.patience is None else job.valid
            model = self._with_scorers(replace(job, valid=stopping, log=log), lineup)
            splits = given_split(job.train, job.valid, int(self.seed))
            learned = _learned_settings([(model, valid) for _, valid in splits], "file", job)
        else:
            if "blend" not in log.entries:
                log.entries["blend"] = self._validated(job, lineup)
            learned, model = log.entries["blend"], self._with_scorers(replace(job, log=log), lineup)
        blended_scorers(model).blend.settings |= learned
        if job.valid is not None and self.patience is None:
            model.history[-1]["valid_ndcg"] = model.evaluate(job.valid)["ndcg"]
        return model

    def _with_scorers(self, job: Job, lineup: Lineup) -> MatrixFactorization:
        model = super()._fit(job)
        add_scorers(model, job.train, lineup, shared_settings(self) | {"progress": False})
        return model

    def _validated(self, job: Job, lineup: Lineup) -> dict[str, Any]:
        sample = sample_of_users(job.train, _MOST_EVENTS, int(self.seed))
        kind, splits = validation_splits(sample, self.goal, self.future, int(self.seed))
        quiet, features = replace(self, progress=False), features_of([sample], job.features)

        def fits() -> Iterator[tuple[MatrixFactorization, Ratings]]:
            hidden = job.resources.processes.hides_progress(self.progress)
            for train, valid in tqdm(splits, "Validating", unit="split", disable=hidden):
                own = Job(for_training(train), None, None, None, job.resources, features=features)
                yield quiet._with_scorers(own, lineup), valid

        return _learned_settings(fits(), kind, job)


def _learned_settings(
    fits: Iterable[tuple[MatrixFactorization, Ratings]], split: str, job: Job
) -> dict[str, Any]:
    """For `BlendWeights`: the weights, and their metrics on the last of these validation sets."""
    new, repeats, model = Weighing(include_seen=False), Weighing(include_seen=True), None
    for model, valid in fits:
        new.add(model, valid)
        if hasattr(model, "repeats"):
            repeats.add(model, valid)
    if model is None:
        return {}
    settings = blended_scorers(model).blend.settings
    settings["new"] = new.weights() or settings["new"]
    settings["repeats"] = repeats.weights() or settings["new"]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # that most are repeats
        evaluate = partial(model.evaluate, valid, LIST_LENGTH, baseline=True)
        found = evaluate()
        with_repeats = evaluate(include_seen=True) if users_repeat(found) else None
    learned = {name: settings[name] for name in ("new", "repeats")}
    learned["validation"] = {"split": split, "new": found, "repeats": with_repeats}
    # The leader's, so that all processes hold the same model.
    return dict(json.loads(job.resources.processes.share_text(json.dumps(learned), 0)))
