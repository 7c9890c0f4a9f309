"""A small fit of every kind of model, with every part that it can have."""

import dataclasses

import numpy as np
import torch

from torchls import ALS, EASE, SGD, Blend, Gibbs, ImplicitALS, ItemKNN, Popular, Ratings
from torchls.data import synthetic_ratings

TRAIN, VALID = synthetic_ratings(8, 7, 40).split(0.15, seed=0)
NEWCOMERS = Ratings([99, 99, 0, 1], [0, 1, 77, 77], [4.0, 2.0, 5.0, 3.0])
STREAMED = {"memory_budget": 500}

TRAINERS = {
    "als": ALS(solver="cholesky", reg=1, patience=1),
    "als by cg, streamed": ALS(solver="cg", reg=1, **STREAMED),
    "als with no penalty": ALS(reg=0, biases=False, standardize=False),
    "als, nonnegative, with extras": ALS(reg=1, nonnegative=True),
    "implicit": ImplicitALS(solver="cholesky", reg=1),
    "implicit by cg, streamed": ImplicitALS(solver="cg", reg=1, **STREAMED),
    "implicit with extras": ImplicitALS(reg=1, popularity=0.2, activity=0.1, neighbors=2),
    "gibbs": Gibbs(),
    "gibbs with extras": Gibbs(histories=True, row_noise=True, time_effects=True),
    "sgd": SGD(batch_size=16),
    "sgd, streamed": SGD(batch_size=5, **STREAMED),
    "descent": SGD(full_batch=True),
    "knn": ItemKNN(k=3),
    "ease": EASE(reg=2),
    "popular": Popular(),
    "blend": Blend(reg=1),
    "blend with extras": Blend(reg=1, goal="next"),
}
MODELS = [*(name for name in TRAINERS if "extras" in name), "knn", "ease", "popular"]

_PLACES = np.arange(len(TRAIN))
_WITH_EXTRAS = Ratings(
    TRAIN.user_rows, TRAIN.item_rows, TRAIN.values, _PLACES % 3 * 10**5, 1.0 + _PLACES % 2
)
_EVENTS = np.r_[_PLACES, _PLACES[::4]]
_WITH_REPEATS = Ratings(
    *(each[_EVENTS] for each in (TRAIN.user_rows, TRAIN.item_rows, TRAIN.values)),
    times=np.arange(len(_EVENTS)) % 5 * 10**5,
    weights=1.0 + _EVENTS % 2,
)
_FEATURES = {"item_features": (list(range(7)), torch.linspace(-1, 1, 14).view(7, 2).sin())}


def fit(name, device, train=TRAIN, dtype=torch.float64, **arguments):
    """The extras are times, weights and features, and for a blend repeats."""
    trainer = dataclasses.replace(TRAINERS[name], device=device, backend="torch", dtype=dtype)
    if hasattr(trainer, "rank"):
        trainer = dataclasses.replace(trainer, rank=3, epochs=2)
    if "extras" in name:
        train = _WITH_REPEATS if "blend" in name else _WITH_EXTRAS
        arguments |= _FEATURES
    return trainer.fit(train, VALID, **arguments)


def answers(model):
    users, items = [0, 3, 99, -5], [1, 77, 2, 0]
    lists = [
        model.recommend(users, 3, excluded=[4]),
        model.recommend_for([[1], [2, 5]], [[4], [5, 1]], k=2),
    ]
    lists += [model.similar_items(items, 2)]
    figures = [model.predict(users, items, [0, 10**5, 0, 7]), model.evaluate(VALID, k=3)]
    if hasattr(model, "posterior"):
        figures.append(model.predict_std(users, items))
    return [*figures, model.explain(0, 1).contributions, *(top.scores for top in lists)]
