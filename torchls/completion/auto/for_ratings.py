"""The search for the best predictor of ratings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchls.completion.auto.scope import Effort, Scope
from torchls.completion.auto.search import Search, scaling
from torchls.completion.trainers import ALS, Gibbs
from torchls.completion.training import Trainer
from torchls.completion.training.sampling import Split
from torchls.data import Ratings
from torchls.data.internal import select_rows

# For each effort.
_TRIAL_SWEEPS = (30, 50, 120)
_MOST_SWEEPS = (150, 400, 2000)
_LAST_FIT_WORK = (1e8, 2.5e8, 2e9)  # in ratings swept at rank 32
_HIGHEST_RANKS = (32, 64, 256)

_PARTS = 10  # of which one is held out
_FIRST_RANK = 16
_ROW_WORK = 30  # ratings that cost as much as a row
_LEAST_GAIN = 5e-4  # less is not worth the time, and may be chance
_ROW_NOISE_GAIN = -3e-3  # it pays only in chains longer than the trials', and seldom hurts there
_SWEEP_COPIES = 4  # a sweep holds so many times the tables that other fits do
_TIME_NUMBERS = 24  # for each rating, while time effects are set up


def validation_splits(sample: Ratings, effort: Effort, seed: int, by_time: bool) -> list[Split]:
    """Small data is split several times, to have enough ratings to validate on."""
    if by_time:
        return [sample.split_by_time(1 / _PARTS, keep_ties=False)]
    count = min(math.ceil(effort.held_out * _PARTS / len(sample)), effort.splits, _PARTS)
    count = max(min(math.ceil(count / 2), effort.sample // (4 * len(sample))), 1)
    part_of = np.random.default_rng(seed).permutation(len(sample)) % _PARTS
    masks = (part_of == part for part in range(count))
    return [(select_rows(sample, ~held), select_rows(sample, held)) for held in masks]


def choose(search: Search, scope: Scope) -> Trainer:
    """Gibbs sampling as a rule. Its trials are short, and longer chains only get better."""
    als = search.climb(ALS(rank=min(ALS.rank, scope.highest_rank)), [scaling(2, "reg")])
    als = search.best([als, replace(als, nonnegative=True)])
    highest = min(scope.highest_rank // _SWEEP_COPIES, _HIGHEST_RANKS[scope.effort.level])
    if highest < 1:
        return als
    gibbs = _best_gibbs(search, scope, highest)
    if search.gain(gibbs, over=als) < 0:
        longer = _with_sweeps(gibbs, 4 * gibbs.epochs)
        if search.gain(longer, over=als) < -_LEAST_GAIN:
            return als
    if len(scope.whole) > 4 * len(scope.sample):  # more ratings bear more dimensions
        gibbs = replace(gibbs, rank=min(2 * gibbs.rank, highest))
    affordable = _LAST_FIT_WORK[scope.effort.level] / _sweep_work(scope.whole, gibbs.rank)
    return _with_sweeps(
        gibbs, min(max(int(affordable) // 50 * 50, Gibbs.epochs), _MOST_SWEEPS[scope.effort.level])
    )


def _best_gibbs(search: Search, scope: Scope, highest_rank: int) -> Gibbs:
    best = _with_sweeps(
        Gibbs(rank=min(_FIRST_RANK, highest_rank)), _TRIAL_SWEEPS[scope.effort.level]
    )
    least_gains = {"row_noise": _ROW_NOISE_GAIN, "histories": _LEAST_GAIN}
    if scope.whole.table.has_times and _TIME_NUMBERS * len(scope.whole) < scope.numbers:
        least_gains["time_effects"] = _LEAST_GAIN
    for name, least in least_gains.items():
        setting: dict[str, Any] = {name: True}
        if search.gain(candidate := replace(best, **setting), over=best) > least:
            best = candidate
    while 2 * best.rank <= highest_rank:
        gain = search.gain(candidate := replace(best, rank=2 * best.rank), over=best)
        if gain > 0:
            best = candidate
        if gain <= 4 * _LEAST_GAIN:
            break
    return best


def _with_sweeps(trainer: Gibbs, sweeps: int) -> Gibbs:
    return replace(trainer, epochs=sweeps, burn_in=max(sweeps // 8, Gibbs.burn_in))


def _sweep_work(ratings: Ratings, rank: int) -> float:
    rows = ratings.num_users + ratings.num_items
    return (len(ratings) + _ROW_WORK * rows) * max(rank / 32, 0.75) ** 1.5
