"""The blend for a log of implicit feedback. It learns its weights, so little is left to choose."""

from dataclasses import replace
from typing import Any

from torchls.completion.auto.scope import Scope
from torchls.completion.auto.search import Search, rounded
from torchls.completion.models.neighbors import Rule
from torchls.completion.trainers import Blend, ImplicitALS
from torchls.data import Ratings

# For each effort.
_MOST_WORK = (5e10, 2e11, 4e12)  # multiplications, in one epoch of each of the blend's fits
_RANKS_ON_ANY_DATA = (64, 128, 512)

_TRIAL_RANK = 128
_BLEND_RANK = Blend.rank  # at which the penalties below hold
_LINK_KINDS = 5  # at most, in one blend
# Small and dense data like light weights, and large and sparse data heavy ones.
_STRENGTHS: tuple[dict[str, Any], ...] = (
    {"alpha": 2.0, "reg": 10.0, "reg_per_rating": 0.2, "popularity": 0.0, "activity": 0.0},
    {"alpha": 12.0, "reg": 40.0, "reg_per_rating": 0.55, "popularity": 0.1, "activity": 0.1},
    {"alpha": 48.0, "reg": 95.0, "reg_per_rating": 0.6, "popularity": 0.2, "activity": 0.1},
)


def choose(search: Search, scope: Scope, blend: Blend) -> Blend:
    """`blend`, with the strength at which its factors do best alone, and an affordable rank."""
    rank = _highest_rank(scope, fits=len(list(search.splits())) + 1)
    trials = {
        ImplicitALS(rank=min(rank, _TRIAL_RANK), epochs=blend.epochs, **strength): strength
        for strength in _STRENGTHS
    }
    blend = replace(blend, rank=rank, **trials[search.best(trials)])
    if rank > _BLEND_RANK:  # more dimensions need more of a penalty
        blend = replace(blend, reg=rounded(blend.reg * (rank / _BLEND_RANK) ** 0.25))
    return blend if _has_room_for_links(scope) else replace(blend, neighbors=0.0)


def _has_room_for_links(scope: Scope) -> bool:
    """A link is two numbers, and they may take a quarter of the memory."""
    items = scope.whole.num_items
    return 8 * _LINK_KINDS * min(Rule().k, items) * items <= scope.numbers


def _highest_rank(scope: Scope, fits: int) -> int:
    """The highest power of two that the memory, the matrix's own rank and the effort allow."""
    ratings, level, rank = scope.whole, scope.effort.level, 1
    while 2 * rank <= min(scope.highest_rank, ratings.num_users, ratings.num_items) and (
        2 * rank <= _RANKS_ON_ANY_DATA[level]
        or fits * _work(ratings, 2 * rank) <= _MOST_WORK[level]
    ):
        rank *= 2
    return rank


def _work(ratings: Ratings, rank: int) -> int:
    """Of an epoch: rotating the tables, passes over scattered factors, and two eigenbases."""
    rows = ratings.num_users + ratings.num_items
    return 2 * rows * rank**2 + 40 * len(ratings) * rank + 20 * rank**3
