"""The scorers that a blend fits beside its factors."""

import dataclasses
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchls.completion.models import MatrixFactorization, clicks
from torchls.completion.models.blend_weights import BlendWeights, Weights, ridge_inverse
from torchls.completion.models.component import Component
from torchls.completion.models.factorization import blended_scorers
from torchls.completion.models.low_rank_links import LowRankLinks
from torchls.completion.models.neighbors import Neighbors
from torchls.completion.models.repeats import Repeats
from torchls.completion.models.transitions import Sequences, Transitions
from torchls.completion.models.trend import Trend, time_quantiles
from torchls.completion.trainers.implicit import ImplicitALS
from torchls.data import Ratings
from torchls.kernels.dense import one_thread
from torchls.kernels.neighbors import as_scipy, strongest_links

_HALF_LIVES = (0.005, 0.02, 0.08, 0.32)  # as shares of the log's events
_DECAYS = {"ranking": (0.7, 0.95, 1.0), "next": (0.0, 0.6, 0.92)}  # for each step back
_WINDOW, _LINKS, _FACTORIZED_LINKS = 20, 256, 1024
_TRANSITIONS: dict[str, Any] = {  # the window and the direction
    "transitions": (_WINDOW, 1),
    "reverse_transitions": (_WINDOW, -1),
    "successors": (1, 1),
}
_BROAD_ALS = ImplicitALS(rank=64, epochs=5, alpha=4, reg=20, reg_per_rating=0.3)
_TRANSITION_ALS = ImplicitALS(
    epochs=5, alpha=24, reg=100, reg_per_rating=0.5, popularity=0.2, activity=0.2
)
# Of each signal, where there is too little data to learn from. Those of other scorers are 0.
_DEFAULT_WEIGHTS = {"factors": 1.0, "neighbors": 0.5, "transitions": 0.1, "trend": 0.002}


class Lineup(NamedTuple):
    """Which scorers a blend has. It is the same for the validation fits and the last one."""

    goal: str
    uses_times: bool
    has_links: bool
    has_repeats: bool


def add_scorers(
    model: MatrixFactorization, train: Ratings, lineup: Lineup, shared: dict[str, Any]
) -> None:
    """To an `ImplicitALS` model of these ratings, with default weights."""
    like, is_ordered = model.item_factors.detach(), lineup.uses_times or lineup.goal == "next"
    half_lives = _HALF_LIVES if lineup.uses_times else ()
    scorers: dict[str, Component] = {"trend": Trend.learn(train, half_lives, like)}
    if lineup.has_links:
        scorers["root_neighbors"] = cast(Neighbors, model.neighbors).roots()
    if is_ordered and lineup.has_links:
        sequences = Sequences.of(train)
        for name, (window, direction) in _TRANSITIONS.items():
            scorers[name] = Transitions.learn(
                sequences.paths(window, direction, like.dtype), _LINKS, like
            )
        if lineup.goal == "next":
            scorers["transition_factors"] = _factorized(sequences, like, shared)
    if not is_ordered and lineup.has_links:
        scorers["broad_taste"] = _broad_taste(train, like, shared)
    if lineup.has_repeats:
        scorers["repeats"] = Repeats.of(train.num_items, like)
    quantiles = time_quantiles(train) if lineup.uses_times else None
    decays = _DECAYS[lineup.goal] if is_ordered else (1.0,)
    ages = half_lives if lineup.has_repeats else ()
    scorers["blend"] = blend = BlendWeights.unweighted(like, quantiles, decays, ages)
    for name, scorer in scorers.items():
        scorer.grow(model.num_users, model.num_items)  # for the ids that have only features
        model.add_module(name, scorer)
    counts = blend.signal_counts(blended_scorers(model).components)
    weights: Weights = {n: [w] * counts[n] for n, w in _DEFAULT_WEIGHTS.items() if n in counts}
    blend.settings |= {"new": weights, "repeats": weights}


def _broad_taste(train: Ratings, like: Tensor, shared: dict[str, Any]) -> LowRankLinks:
    """From a second factorization, of low rank and with light weights."""
    trainer = dataclasses.replace(_BROAD_ALS, rank=min(_BROAD_ALS.rank, like.shape[1]), **shared)
    factors = trainer.fit(train).item_factors.detach().to(like)
    with one_thread():
        return LowRankLinks(factors @ ridge_inverse(factors), factors)


def _factorized(sequences: Sequences, like: Tensor, shared: dict[str, Any]) -> LowRankLinks:
    """Implicit ALS of F + F'/2 + diag(n)/2, with F as for `Transitions` and n the items' counts."""
    import scipy.sparse

    size, paths = sequences.num_items, sequences.paths(_WINDOW, 1, like.dtype)
    ones = torch.ones(size, dtype=like.dtype, device="cpu")
    links = strongest_links(clicks.link_backend(), paths, ones, _FACTORIZED_LINKS)
    matrix = as_scipy(links._replace(weights=links.values), size, like.dtype)
    counts = paths.sources.offsets.diff().to(like.dtype).numpy()
    matrix = (matrix + matrix.T / 2 + scipy.sparse.diags(counts / 2)).tocsr()
    if not matrix.nnz:
        return LowRankLinks(like.new_zeros(size, 1), like.new_zeros(size, 1))
    trainer = dataclasses.replace(_TRANSITION_ALS, rank=like.shape[1], **shared)
    model = trainer.fit(Ratings.from_sparse(matrix)).to(like.device)
    return LowRankLinks(model.user_factors.detach(), model.item_factors.detach())
