"""The trainer that chooses a trainer."""

import warnings
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, ClassVar

from tqdm import tqdm

from torchls._core.checks import check_choice, check_flags
from torchls._core.memory import available_memory
from torchls.completion.auto import for_ranking, for_ratings
from torchls.completion.auto.goal import infer_goal
from torchls.completion.auto.narration import narrate
from torchls.completion.auto.scope import EFFORTS, Scope
from torchls.completion.auto.search import Search
from torchls.completion.loading import restored_trainer
from torchls.completion.models import MatrixFactorization, Recommender
from torchls.completion.models.factorization import blended_scorers
from torchls.completion.ranking.metrics import GOAL_METRICS, Goal
from torchls.completion.ranking.report import SPLIT_LABELS, report_lines
from torchls.completion.settings import as_flags, shared_settings, stored_trainer
from torchls.completion.trainers import ALS, Blend
from torchls.completion.trainers.blend import splits as list_splits
from torchls.completion.trainers.blend.splits import LIST_LENGTH
from torchls.completion.training.checkpoint import SearchLog
from torchls.completion.training.sampling import Split, features_of, sample_of_users
from torchls.completion.training.trainer import Job, Trainer
from torchls.data import Ratings
from torchls.data.internal import for_training
from torchls.errors import DataError, DataWarning, InputError

_FEWEST_TO_SPLIT = 50


@dataclass(frozen=True, kw_only=True)
class Auto(Trainer[Recommender]):
    """Chooses a trainer and its settings on part of the ratings, then trains it on all of them.

    For lists that is a `Blend`. The model's `recipe` is the trainer that was chosen. Unless
    `progress` is False, `fit` prints it, the goal, and for lists the validation metrics. Given
    `valid`, it validates on that instead of holding ratings out. A checkpoint resumes the search as
    well as the last fit.

    Args:
        goal: "ranking" for the best top-N lists, "next" for the very next item of a user or a
            session, or "rating" for the least error. "auto" is ranking for data without values or
            with counts, and rating otherwise.
        effort: "quick", "normal" or "thorough": how widely to search, and how large a model to try.
        future: The model is to predict what comes after these ratings, so validate on the latest.
            By default that holds for lists from a log with times.

    Example:
        >>> clicks = torchls.Ratings(["ann", "ann", "bob"], [1, 2, 1])
        >>> Auto(progress=False).fit(clicks).recommend("bob").items
        [[2]]
    """

    goal: str = "auto"
    effort: str = "normal"
    future: bool | None = None

    _needs_values: ClassVar[bool] = False
    _takes_features: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("goal", self.goal, ("auto", "ranking", "next", "rating"))
        check_choice("effort", self.effort, tuple(EFFORTS))
        check_flags(future=self.future or False)

    def _fit(self, job: Job) -> Recommender:
        if job.start is not None:
            raise InputError(
                "Auto cannot start from a model, since it chooses the kind and the rank; "
                "use model.recipe.fit(train, model=model)"
            )
        # Checkpoints from when False was the default must resume under today's.
        identity = replace(self, future=bool(self.future))._identity(job)
        log = SearchLog(job.checkpoint, identity, job.resources.processes)
        goal = self._goal_of(job)
        job = job.counted() if goal == "ranking" else job  # or a pair could be in both parts
        if "choice" not in log.entries:  # once made, it stands, even if a later release resumes
            log.entries["choice"] = stored_trainer(self._choose(job, goal, log))
        chosen = restored_trainer(**log.entries["choice"])
        recipe = replace(chosen, seed=int(self.seed), dtype=self.dtype)
        if isinstance(recipe, Blend):  # so that its own checkpoint tells False from the default
            recipe = replace(recipe, future=self.future)
        self._say(f"Chose {recipe!r}", job)
        self._say(f"As flags: {as_flags(recipe)}", job)
        valid = job.valid if isinstance(recipe, Blend) else None  # which learns its weights there
        model = replace(recipe, **shared_settings(self))._fit(replace(job, valid=valid, log=log))
        model.recipe = recipe
        if isinstance(recipe, Blend):
            self._report(model, job)
        return model

    def _goal_of(self, job: Job) -> Goal:
        goal, reason = infer_goal(job.train)
        if self.goal != "auto":
            goal, reason = ("rating" if self.goal == "rating" else "ranking"), "as asked"
        else:
            reason = f"since {reason}"
        if goal == "rating" and not all(
            each.table.has_values for each in (job.train, job.valid) if each
        ):
            raise DataError(
                "goal 'rating' needs rating values to predict; name the value column, or use "
                "goal 'ranking'"
            )
        self._say(f"Goal: {'next' if self.goal == 'next' else goal}, {reason}.", job)
        return goal

    def _choose(self, job: Job, goal: Goal, log: SearchLog) -> Trainer:
        effort, processes = EFFORTS[self.effort], job.resources.processes
        blend = Blend(goal="next" if self.goal == "next" else "ranking", future=self.future)
        sample = sample_of_users(job.train, effort.sample, int(self.seed))
        if not (splits := self._splits(job, sample, goal, blend)):
            self._say("There are too few ratings to validate on, so the defaults stand.", job)
            return blend if goal == "ranking" else ALS()
        if sample is not job.train:
            self._say(
                f"Searching on the {len(sample):,} ratings of {sample.num_users:,} users.", job
            )

        # What is free may differ after a restart, and must not change the choice.
        memory = min(processes.gather(available_memory(job.resources.device) or 2**62))
        memory = log.entries.setdefault("memory", int(memory))
        scope = Scope(job.train, sample, effort, memory // self.dtype.itemsize)
        features = features_of([each for each in (sample, job.valid) if each], job.features)
        options: dict[str, Any] = {f"{side}_features": own for side, own in features.items()}
        metrics, (name, sign) = log.entries.setdefault("figures", {}), GOAL_METRICS[goal]

        quiet: dict[str, Any] = shared_settings(self) | {"progress": False}

        def evaluate(trainer: Trainer, train: Ratings, valid: Ratings) -> float:
            model = replace(trainer, **quiet).fit(train, **options)
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # of repeats
                found = model.evaluate(valid, LIST_LENGTH if goal == "ranking" else None)
            return processes.gather(found[name])[0]  # the leader's, so that all choose alike

        hidden = processes.hides_progress(self.progress)
        with tqdm(desc="Searching", initial=len(metrics), unit=" trials", disable=hidden) as bar:

            def after_trial() -> None:
                log.save()
                best = sign * max(sign * fmean(each) for each in metrics.values())
                bar.set_postfix({name.upper(): f"{best:.4f}"}, refresh=False)
                bar.update()

            splits = [(for_training(train), valid) for train, valid in splits]
            search = Search(goal, splits.copy, evaluate, metrics, after_trial)
            if goal == "rating":
                return for_ratings.choose(search, scope)
            return for_ranking.choose(search, scope, blend)

    def _splits(self, job: Job, sample: Ratings, goal: Goal, blend: Blend) -> list[Split]:
        seed, effort = int(self.seed), EFFORTS[self.effort]
        if job.valid is not None and goal == "rating":
            return [(sample, job.valid)]
        if job.valid is not None:
            return list_splits.given_split(sample, job.valid, seed)
        if len(sample) < _FEWEST_TO_SPLIT:
            return []
        if goal == "rating":
            return for_ratings.validation_splits(sample, effort, seed, bool(self.future))
        return list_splits.validation_splits(sample, blend.goal, self.future, seed)[1]

    def _report(self, model: MatrixFactorization, job: Job) -> None:
        events, pairs = len(job.train.table.log()[0]), len(job.train)
        self._say(
            f"In the whole log, {1 - pairs / events:.1%} of the {events:,} events are repeats.", job
        )
        if validation := blended_scorers(model).blend.settings.get("validation"):
            source = f"validation, {SPLIT_LABELS[validation['split']]}"
            for line in report_lines(validation["new"], LIST_LENGTH, validation["repeats"], source):
                self._say(line, job)

    def _say(self, line: str, job: Job) -> None:
        narrate(line, quiet=self.progress is False or not job.resources.processes.leads)
