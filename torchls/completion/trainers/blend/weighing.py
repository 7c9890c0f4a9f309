"""Learns a blend's weights from models that were fitted without the validation events."""

import math

import numpy as np
import torch

from torchls.completion.models import MatrixFactorization
from torchls.completion.models.blend import Signals
from torchls.completion.models.blend_weights import Weights
from torchls.completion.models.factorization import blended_scorers
from torchls.completion.models.queries import Users
from torchls.completion.ranking.search import scores_at
from torchls.completion.trainers.blend.logit import Choices, fit_logit
from torchls.data import Ratings
from torchls.kernels.dense import one_thread
from torchls.kernels.top_k import Limits, top_k

_OWN_CANDIDATES = 10  # of each scorer, for the rough blend
_RIDGE, _RIDGE_USERS = 1e-3, 2.0  # the second is divided by the number of users
_FEWEST_USERS = 20  # with a target among their candidates


class Weighing:
    """The weights of one kind of list: of new items, or with repeats."""

    def __init__(self, include_seen: bool) -> None:
        self._rough: Weights | None = None  # good enough to find candidates by
        self._counts: dict[str, int] = {}
        self._include_seen, self._choices = include_seen, list[Choices]()

    @one_thread()  # or the sums, and with them the weights, would depend on the threads
    def add(self, model: MatrixFactorization, valid: Ratings) -> None:
        """Learn from these events too, which the model was fitted without."""
        scorers, history = blended_scorers(model), model.interactions
        self._counts = counts = scorers.blend.signal_counts(scorers.components)
        if not self._include_seen:
            counts.pop("repeats", None)
        owners = model.known_rows("user", valid.user_ids)[valid.user_rows]
        items = model.known_rows("item", valid.item_ids)[valid.item_rows]
        targets = (owners << 32 | items)[(valid.values > 0) & (owners >= 0) & (items >= 0)].numpy()
        if not len(users := np.unique(targets >> 32)):
            return
        signals = Signals(scorers, queries := Users(users, history))
        limits = Limits(() if self._include_seen else queries.seen(), trained=history.trained_items)

        def best(weights: Weights, k: int) -> np.ndarray:
            scores, rows = top_k(signals.weighted(weights), limits, min(k, model.num_items))
            return rows.masked_fill(scores == -torch.inf, -1).numpy()

        def choices(lists: list[np.ndarray]) -> Choices:
            candidates = _distinct(np.hstack(lists))
            is_target = np.isin(users[:, None] << 32 | candidates, targets)
            kept = np.flatnonzero(is_target.any(1))
            own, candidates = Signals(scorers, queries.of(kept)), candidates[kept]
            columns = [
                scores_at(own.weighted({name: unit}), candidates)
                for name, count in counts.items()
                for unit in np.eye(count).tolist()
            ]
            masks = map(torch.from_numpy, (candidates >= 0, is_target[kept]))
            return Choices(torch.stack(columns, dim=2), *masks)

        # Weights suit the part of the ranking that they are learned on, so the candidates are the
        # top of a rough blend. With them goes each scorer's favourite, lest its weight run away.
        own = [best({name: [1.0] * count}, _OWN_CANDIDATES) for name, count in counts.items()]
        self._rough = self._rough or _learned(choices(own), counts)
        top = best(self._rough or scorers.weights, _candidate_count(model.num_items))
        self._choices.append(choices([top, *(each[:, :1] for each in own)]))

    @one_thread()
    def weights(self) -> Weights | None:
        """None if there are too few users to learn from."""
        return _learned(Choices.concat(self._choices), self._counts) if self._choices else None


def _candidate_count(num_items: int) -> int:
    return min(max(math.isqrt(num_items), 40), 300)


def _learned(choices: Choices, counts: dict[str, int]) -> Weights | None:
    if (users := len(choices.signals)) < _FEWEST_USERS:
        return None
    # A band that the penalty has all but erased holds only noise, and would get a huge weight.
    sizes = torch.linalg.vector_norm(choices.signals, dim=(0, 1)).split(list(counts.values()))
    choices.signals.mul_(torch.cat([own > 0.01 * own.max() for own in sizes]))
    parts = fit_logit(choices, _RIDGE + _RIDGE_USERS / users).split(list(counts.values()))
    return {name: part.tolist() for name, part in zip(counts, parts, strict=True)}


def _distinct(rows: np.ndarray) -> np.ndarray:
    """With -1 in place of each row's repeated entries."""
    rows = np.sort(rows, axis=1)
    return np.where(np.diff(rows, axis=1, prepend=-1) > 0, rows, -1)
