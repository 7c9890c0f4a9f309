import tempfile
from pathlib import Path

import torch

import torchls
from torchls.data import Ids, RatingsLoader


def timed():
    users = ["ann", "ann", "bob", "cy", "bob"]
    return torchls.Ratings(users, [10, 20, 10, 30, 30], [5, 3, 4, 1, 2], times=[5, 4, 3, 2, 1])


def read():

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "ratings.csv")).write_text("user,item,rating\n1,2,3\n1,3,4\n2,2,5\n")
        return torchls.read_ratings(path)


def use(ratings):
    train, test = ratings.split(0.4)
    return [
        [ratings.user_rows, ratings.item_rows, ratings.values, ratings.times],
        [ratings.user_ids.rows(["bob", 2, "x"]), ratings.item_ids.tolist()],
        [train.values, test.values],
        len(torchls.ImplicitALS(rank=2, epochs=1).fit(ratings).history),
    ]


CASES = {
    "ratings with times": (timed, use),
    "clicks": (lambda: torchls.Ratings(torch.tensor([1, 2, 2]), [7, 7, 8]), use),
    "ratings from a file": (read, use),
    "ids": (lambda: Ids(["b", "a"]), lambda ids: [ids.rows(["a", "c"]), len(ids)]),
    "loader": (
        lambda: RatingsLoader(timed(), 2, shuffle=False),
        lambda loader: [list(batch) for batch in loader],
    ),
}
