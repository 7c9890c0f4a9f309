"""The search for the best recommender of implicit feedback.

Settings are found at a low rank, where a fit is cheap, and then corrected as the rank rises.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from torchls.completion.auto.scope import Scope
from torchls.completion.auto.search import Move, Search, along, rounded, scaling
from torchls.completion.models.neighbors import Rule
from torchls.completion.trainers import EASE, ImplicitALS, ItemKNN
from torchls.completion.training import Trainer
from torchls.data import Ratings

FALLBACK = ImplicitALS()


class _Limits(NamedTuple):
    """The sums of work are in multiplications, for one epoch of a trial."""

    tuned_work: float  # up to which a rank gets its settings corrected
    most_work: float
    rank_on_any_data: int  # which is allowed however much work it is


_LIMITS = (_Limits(0, 2.5e10, 128), _Limits(1.6e11, 3e11, 256), _Limits(1e12, 4e12, 1024))
_FIRST_RANK, _TRIAL_EPOCHS = 128, 6  # fewer epochs would hold heavy weights back
_LEAST_GAIN = 0.002  # for which a step is taken
_FIRST_RANK_GAIN = 0.01  # the same at the first rank, which only resembles the last
_RANK_GAIN = 0.005  # for which the next rank is tried
# The best of some dozen trials is lucky, and with ratings held out, heavy weights look better.
_CLEAR_GAIN = 0.04
_FAR_BEHIND = 0.05  # which no tuning makes up

# Small and dense data like light weights, and large and sparse data heavy ones.
_STARTS: tuple[dict[str, Any], ...] = (
    {},
    {"alpha": 8.0, "reg": 32.0, "reg_per_rating": 0.4, "popularity": 0.1, "activity": 0.1},
    {"alpha": 48.0, "reg": 80.0, "reg_per_rating": 0.6, "popularity": 0.2, "activity": 0.1},
)
_NEIGHBORS = along("neighbors", [0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
# More would make up for the first rank, and hide what the other settings do at a higher one.
_FEW_NEIGHBORS = along("neighbors", [0.0, 1.0, 2.0, 4.0])
_REG = scaling(1.5, "reg")
_STRENGTH = scaling(2, "alpha", "reg", "reg_per_rating")  # alone, each would undo the other
_REG_PER_RATING = scaling(2, "reg_per_rating")
_POPULARITY = along("popularity", [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7])
_ACTIVITY = along("activity", [0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0])


def choose(search: Search, scope: Scope) -> Trainer:
    factors = _with_best_rank(search, scope, _at_first_rank(search, scope))
    others = [] if scope.has_features else _item_to_item(search, scope, factors)
    best = search.best([factors, *others])
    plain = ImplicitALS(rank=min(256, scope.highest_rank))
    has_a_chance = scope.effort.level or search.gain(best, over=_start(scope, 0)) < 3 * _FAR_BEHIND
    if has_a_chance and search.gain(best, over=plain) < _CLEAR_GAIN:
        return plain
    return _for_all_data(search, scope, factors) if best is factors else best


def _for_all_data(search: Search, scope: Scope, best: ImplicitALS) -> ImplicitALS:
    if len(scope.whole) > 2 * len(scope.sample):  # more data bears a higher rank
        best = _at_rank(best, _highest_rank(scope))
    # The links' score grows with a user's history, and validation users had only part of theirs.
    train, _ = next(iter(search.splits()))
    kept, whole = train.table.counts("user"), scope.sample.table.counts("user")
    validated = kept < whole
    share = float(kept[validated].sum() / whole[validated].sum()) if validated.any() else 1.0
    return replace(best, neighbors=rounded(best.neighbors * share))


def _start(scope: Scope, number: int) -> ImplicitALS:
    rank = min(_FIRST_RANK, _highest_rank(scope))
    neighbors = 2.0 * number if _has_room_for_links(scope) else 0.0
    return ImplicitALS(rank=rank, epochs=_TRIAL_EPOCHS, neighbors=neighbors, **_STARTS[number])


def _at_first_rank(search: Search, scope: Scope) -> ImplicitALS:
    best = search.best(_start(scope, number) for number in range(len(_STARTS)))
    links = [_FEW_NEIGHBORS] if _has_room_for_links(scope) else []
    # A low rank stands in for a penalty, so it cannot tell how much of one a high rank needs.
    moves = [*links, _STRENGTH, _POPULARITY]
    if scope.effort.level:
        moves.append(_ACTIVITY)
    for _ in range(max(scope.effort.level, 1)):
        best = search.climb(best, moves, _FIRST_RANK_GAIN)
    return best


def _with_best_rank(search: Search, scope: Scope, best: ImplicitALS) -> ImplicitALS:
    first, limits = best, _LIMITS[scope.effort.level]
    highest, splits = _highest_rank(scope), len(list(search.splits()))
    links = [_NEIGHBORS] if _has_room_for_links(scope) else []
    rank = min(4 * best.rank, highest)
    while best.rank < rank <= highest:
        is_cheap = splits * _work(scope.sample, rank) <= limits.tuned_work
        moves = [*links, _REG, *links] if is_cheap else links
        higher = search.climb(_at_rank(best, rank), moves, _LEAST_GAIN)
        gain = search.gain(higher, over=best)
        best, rank = higher if gain > 0 else best, 2 * rank
        if gain < _RANK_GAIN:
            break
    if best is first:
        lower = along("rank", [best.rank // 2**n or 1 for n in (3, 2, 1)])
        best = search.climb(best, [*links, _REG, lower], _LEAST_GAIN)
    if 8 * splits * _work(scope.sample, best.rank) <= limits.tuned_work:
        best = search.climb(
            best, [_REG_PER_RATING, along("epochs", [3, _TRIAL_EPOCHS, 12])], _LEAST_GAIN
        )
    return best


def _at_rank(trainer: ImplicitALS, rank: int) -> ImplicitALS:
    """More dimensions need more of a penalty."""
    grown = scaling((rank / trainer.rank) ** 0.25, "reg")
    return replace(trainer, rank=rank, **grown(trainer, 1))


def _item_to_item(search: Search, scope: Scope, rival: Trainer) -> list[Trainer]:
    """Those that can be afforded, tuned if they have a chance."""
    items = scope.whole.num_items
    candidates: list[tuple[Trainer, list[Move]]] = []
    if _has_room_for_links(scope):
        moves = [
            along("popularity", [0.0, 0.15, 0.3, 0.5, 0.7]),
            along("activity", [0.0, 0.5, 1.0]),
        ]
        candidates.append((ItemKNN(popularity=0.3), [*moves, along("k", [50, 200])]))
    if items**3 / 2 <= _LIMITS[scope.effort.level].most_work / 2 and 2 * items**2 <= scope.numbers:
        candidates.append((EASE(), [scaling(2.5, "reg")]))
    return [
        search.climb(start, moves, _LEAST_GAIN)
        for start, moves in candidates
        if search.gain(start, over=rival) > -_FAR_BEHIND
    ]


def _highest_rank(scope: Scope) -> int:
    """The highest power of two that the memory, the matrix's own rank and the effort allow."""
    ratings, limits, rank = scope.whole, _LIMITS[scope.effort.level], 1
    while 2 * rank <= min(scope.highest_rank, ratings.num_users, ratings.num_items) and (
        2 * rank <= limits.rank_on_any_data or _work(ratings, 2 * rank) <= limits.most_work
    ):
        rank *= 2
    return rank


def _work(ratings: Ratings, rank: int) -> int:
    """Of an epoch: rotating the tables, passes over scattered factors, and two eigenbases."""
    rows = ratings.num_users + ratings.num_items
    return 2 * rows * rank**2 + 40 * len(ratings) * rank + 20 * rank**3


def _has_room_for_links(scope: Scope) -> bool:
    """A link is two numbers, and they may take a quarter of the memory."""
    return 8 * min(Rule().k, scope.whole.num_items) * scope.whole.num_items <= scope.numbers
