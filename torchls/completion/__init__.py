"""Recommenders: their models, ranking, the machinery of training, and the trainers."""

from torchls.completion.auto import Auto
from torchls.completion.backtesting import backtest
from torchls.completion.loading import load
from torchls.completion.models import MatrixFactorization, Recommender
from torchls.completion.ranking import Explanation, ListMetrics, TopItems
from torchls.completion.ranking.list_evaluation import evaluate_lists
from torchls.completion.trainers import ALS, EASE, SGD, Blend, Gibbs, ImplicitALS, ItemKNN, Popular
from torchls.completion.training import Trainer

__all__ = [
    "ALS",
    "EASE",
    "SGD",
    "Auto",
    "Blend",
    "Explanation",
    "Gibbs",
    "ImplicitALS",
    "ItemKNN",
    "ListMetrics",
    "MatrixFactorization",
    "Popular",
    "Recommender",
    "TopItems",
    "Trainer",
    "backtest",
    "evaluate_lists",
    "load",
]
