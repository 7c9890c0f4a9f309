"""The search for the best predictor of ratings."""

from torchls.completion.auto.scope import Scope
from torchls.completion.auto.search import Search, scaling
from torchls.completion.trainers import ALS, Gibbs
from torchls.completion.training import Trainer

FALLBACK = ALS()


def choose(search: Search, scope: Scope) -> Trainer:
    rank = min(ALS.rank, scope.highest_rank)
    als = search.climb(ALS(rank=rank), [scaling(2, "reg")])
    return search.best([als, Gibbs(rank=rank)])
