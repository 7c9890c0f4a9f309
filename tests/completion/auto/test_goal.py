import numpy as np
import pytest

from torchls import Ratings
from torchls.completion.auto import infer_goal

COUNT = 3000
VALUES = {
    "stars": ("rating", lambda draw: draw.choice(5, COUNT, p=[0.05, 0.1, 0.25, 0.35, 0.25]) + 1),
    "harsh stars": (
        "rating",
        lambda draw: draw.choice(5, COUNT, p=[0.4, 0.3, 0.2, 0.06, 0.04]) + 1,
    ),
    "percentages": ("rating", lambda draw: (100 * draw.beta(4, 2, COUNT)).round()),
    "either side of zero": ("rating", lambda draw: draw.normal(1, 5, COUNT)),
    "rare likes": ("rating", lambda draw: draw.random(COUNT) < 0.1),
    "none": ("ranking", lambda draw: None),
    "ones": ("ranking", lambda draw: np.ones(COUNT)),
    "plays": ("ranking", lambda draw: draw.zipf(1.8, COUNT)),
    "purchases": ("ranking", lambda draw: 1 + draw.poisson(1.5, COUNT)),
    "capped clicks": ("ranking", lambda draw: draw.geometric(0.7, COUNT).clip(max=3)),
    "seconds watched": ("ranking", lambda draw: draw.lognormal(4, 1, COUNT)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", VALUES)
def test_counts_are_told_from_ratings(kind, seed):
    goal, make = VALUES[kind]
    pairs = np.arange(COUNT)
    assert (
        infer_goal(Ratings(pairs // 50, pairs % 50, make(np.random.default_rng(seed))))[0] == goal
    )


def test_a_column_that_is_named_as_counts_holds_counts():
    columns = {"user": [1, 1, 2], "item": [1, 2, 1]}
    assert infer_goal(Ratings.from_frame(columns | {"quantity": [5, 3, 4]}))[0] == "ranking"
    assert infer_goal(Ratings.from_frame(columns | {"rating": [5, 3, 4]}))[0] == "rating"
