"""Models with random parameters, for tests of what is done with a model rather than its fit."""

import torch

from torchls import MatrixFactorization, Ratings
from torchls.data import synthetic_ratings


def named_ratings(num_users=30, num_items=40, count=400, seed=0):
    """Users "u0", "u1"... and items 100, 101..., so that no id is its own row number."""
    made = synthetic_ratings(num_users, num_items, count, seed=seed)
    users = [f"u{row}" for row in made.user_rows.tolist()]
    return Ratings(users, made.item_rows + 100, made.values)


def random_model(ratings, rank=4, **options):
    model = MatrixFactorization.from_ratings(ratings, rank, dtype=torch.float64, **options)
    with torch.no_grad():
        model.user_factors *= 10
        model.item_factors *= 10
        if model.user_biases is not None:  # zero where the factors are, as after training
            model.user_biases.copy_(model.user_factors[:, 0].sin())
            model.item_biases.copy_(model.item_factors[:, 1].sin())
    return model


def dense_scores(model):
    scores = model.user_factors @ model.item_factors.T
    if model.user_biases is not None:
        scores = scores + model.user_biases[:, None] + model.item_biases
    return (model.mean + model.scale * scores).detach()


def triples(ratings):
    users, items = ratings.user_ids[ratings.user_rows], ratings.item_ids[ratings.item_rows]
    return list(zip(users, items, ratings.values.tolist(), strict=True))
