"""The search for the best recommender of clicks."""

from torchls.completion.auto.scope import Scope
from torchls.completion.auto.search import Search, scaling
from torchls.completion.trainers import ImplicitALS
from torchls.completion.training import Trainer

FALLBACK = ImplicitALS()


def choose(search: Search, scope: Scope) -> Trainer:
    start = ImplicitALS(rank=min(256, scope.highest_rank), epochs=6)
    return search.climb(start, [scaling(2, "alpha", "reg"), scaling(2, "reg")])
