"""The trainer that chooses a trainer."""

import dataclasses
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar

from tqdm import tqdm

from torchls._core.checks import check_choice, check_flags
from torchls._core.memory import available_memory
from torchls.completion.auto import for_ranking, for_ratings
from torchls.completion.auto.goal import infer_goal
from torchls.completion.auto.narration import narrate
from torchls.completion.auto.scope import EFFORTS, Scope
from torchls.completion.auto.search import Search
from torchls.completion.auto.trials import Trials
from torchls.completion.auto.validation import (
    features_of,
    given_split,
    held_out_splits,
    sample_of_users,
)
from torchls.completion.loading import restored_trainer
from torchls.completion.models import Recommender
from torchls.completion.ranking.metrics import GOAL_METRICS, Goal
from torchls.completion.settings import as_flags, shared_settings, stored_trainer
from torchls.completion.training.checkpoint import SearchLog
from torchls.completion.training.trainer import Job, Trainer
from torchls.data.internal import for_training
from torchls.errors import DataError, InputError

_PLANS = {"ranking": for_ranking, "rating": for_ratings}


@dataclass(frozen=True, kw_only=True)
class Auto(Trainer[Recommender]):
    """Searches models and settings on part of the ratings, then trains the best on all of them.

    The model's `recipe` is the trainer that was chosen. `fit` prints it, and the goal, unless
    `progress` is False. Given `valid`, the search validates on that instead of holding ratings out.
    A checkpoint resumes the search as well as the last fit.

    Args:
        goal: "ranking" for the best top-N lists, or "rating" for the least error. "auto" is
            ranking for data without values or with counts, and rating otherwise.
        effort: "quick", "normal" or "thorough": how widely to search, and how large a model to try.
        future: The model is to predict what comes after these ratings, so validate on the latest.

    Example:
        >>> clicks = torchls.Ratings(["ann", "ann", "bob"], [1, 2, 1])
        >>> Auto(progress=False).fit(clicks).recommend("bob").items
        [[2]]
    """

    goal: str = "auto"
    effort: str = "normal"
    future: bool = False

    _needs_values: ClassVar[bool] = False
    _takes_features: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("goal", self.goal, ("auto", *_PLANS))
        check_choice("effort", self.effort, tuple(EFFORTS))
        check_flags(future=self.future)

    def _fit(self, job: Job) -> Recommender:
        if job.start is not None:
            raise InputError(
                "Auto cannot start from a model, since it chooses the kind and the rank; "
                "use model.recipe.fit(train, model=model)"
            )
        log = SearchLog(job.checkpoint, self._identity(job), job.resources.processes)
        goal = self._goal_of(job)
        job = job.counted() if goal == "ranking" else job  # or a pair could be in both parts
        if "choice" not in log.entries:  # once made, it stands, even if a later release resumes
            log.entries["choice"] = stored_trainer(self._choose(job, goal, log))
        chosen = restored_trainer(**log.entries["choice"])
        recipe = dataclasses.replace(chosen, seed=int(self.seed), dtype=self.dtype)
        self._say(f"Chose {recipe!r}", job)
        self._say(f"As flags: {as_flags(recipe)}", job)
        trainer = dataclasses.replace(recipe, **shared_settings(self))
        model = trainer._fit(dataclasses.replace(job, valid=None, search_log=log.as_identity()))
        model.recipe = recipe
        return model

    def _goal_of(self, job: Job) -> Goal:
        goal, reason = infer_goal(job.train)
        if self.goal != "auto":
            goal, reason = ("ranking" if self.goal == "ranking" else "rating"), "as asked"
        else:
            reason = f"since {reason}"
        if goal == "rating" and not all(
            each.table.has_values for each in (job.train, job.valid) if each
        ):
            raise DataError(
                "goal 'rating' needs rating values to predict; name the value column, or use "
                "goal 'ranking'"
            )
        self._say(f"Goal: {goal}, {reason}.", job)
        return goal

    def _choose(self, job: Job, goal: Goal, log: SearchLog) -> Trainer:
        effort, seed, processes = EFFORTS[self.effort], int(self.seed), job.resources.processes
        sample = sample_of_users(job.train, effort.sample, seed)
        if job.valid is None:
            splits = held_out_splits(sample, goal, effort, seed, by_time=self.future)
        else:
            splits = given_split(sample, job.valid, goal, effort, seed)
        if not splits:
            self._say("There are too few ratings to validate on, so the defaults stand.", job)
            return _PLANS[goal].FALLBACK
        if sample is not job.train:
            self._say(
                f"Searching on the {len(sample):,} ratings of {sample.num_users:,} users.", job
            )

        # What is free may differ after a restart, and must not change the choice.
        memory = min(processes.gather(available_memory(job.resources.device) or 2**62))
        memory = log.entries.setdefault("memory", int(memory))
        scope = Scope(job.train, sample, effort, memory // self.dtype.itemsize, bool(job.features))
        features = features_of([each for each in (sample, job.valid) if each], job.features)
        trials = Trials(goal, shared_settings(self) | {"progress": False}, job.resources, features)
        metrics = log.entries.setdefault("figures", {})
        shown = self.progress if processes.leads else False
        with tqdm(
            desc="Searching",
            initial=len(metrics),
            unit=" trials",
            disable=None if shown is None else not shown,
        ) as bar:

            def after_trial() -> None:
                log.save()
                name, sign = GOAL_METRICS[goal]
                best = sign * max(sign * fmean(each) for each in metrics.values())
                bar.set_postfix({name.upper(): f"{best:.4f}"}, refresh=False)
                bar.update()

            splits = [(for_training(train), valid) for train, valid in splits]
            search = Search(goal, splits.copy, trials.evaluate, metrics, after_trial)
            return _PLANS[goal].choose(search, scope)

    def _say(self, line: str, job: Job) -> None:
        narrate(line, quiet=self.progress is False or not job.resources.processes.leads)
