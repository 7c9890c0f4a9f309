"""Every kind of model, as a pickle, as a state dict and as a file."""

import copy
import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import torchls

USERS, ITEMS = ["u0", "u3", "u7", "nobody"], [100, 105, 999, 102]


def ratings():
    made = torchls.data.synthetic_ratings(12, 15, 90, rank=2)
    random = np.random.default_rng(0)
    users = [f"u{row}" for row in made.user_rows.tolist()]
    times, weights = random.integers(0, 3, 90) * 10**5, random.uniform(0.5, 2, 90)
    return torchls.Ratings(users, made.item_rows + 100, made.values.double(), times, weights)


def features():
    items = list(range(100, 117))  # the last two have no ratings
    users = [f"u{row}" for row in range(12)]
    return {
        "item_features": {"item": items, "year": [1990 + 7 * item % 30 for item in items]},
        "user_features": {"user": users, "age": [20 + 5 * row % 33 for row in range(12)]},
    }


def trained(trainer, with_features=False, **settings):
    if trainer not in (torchls.ItemKNN, torchls.EASE):
        settings |= {"rank": 3, "epochs": 4}
    trainer = trainer(dtype=torch.float64, **settings)
    return trainer.fit(ratings(), **features() if with_features else {})


def refreshed():
    """Its user u0 has been folded in without their earlier ratings."""
    with warnings.catch_warnings(action="ignore"):
        return trained(torchls.ALS, reg=1).fold_in(torchls.Ratings(["u0"], [101], [5]))


def chosen():
    return torchls.Auto(goal="ranking", effort="quick", progress=False).fit(ratings())


MODELS = {
    "als with features": lambda: trained(torchls.ALS, True, reg=1),
    "refreshed": refreshed,
    "implicit with everything": lambda: trained(
        torchls.ImplicitALS, True, reg=1, neighbors=2, popularity=0.3, activity=0.2
    ),
    "gibbs with everything": lambda: trained(
        torchls.Gibbs, True, histories=True, row_noise=True, time_effects=True
    ),
    "itemknn": lambda: trained(torchls.ItemKNN, k=8),
    "ease": lambda: trained(torchls.EASE, reg=5),
    "auto": chosen,
}


def answers(model):
    """Scores and not items, since no release promises an order for tied ones."""
    why = model.explain("u3", 104)
    found = [
        model.recommend(USERS, k=4).scores,
        model.recommend("u3", k=20).scores,
        model.recommend_for([{100: 5, 103: 2}], k=4).scores,
        model.similar_items([101], k=3).scores,
        model.predict(USERS, ITEMS, [0, 10**5, 0, 0]),
        [why.contributions, why.score, why.baseline],
    ]
    return [*found, len(model.history), len(repr(model.recipe))]


def use(model):
    unseen = model.recommend("u3", 1).items[0][0]
    events = ["u0", "u3", "u3", "u7", "guest", "guest"], [500, 500, unseen, 500, 100, 500]
    later = copy.deepcopy(model).fold_in(torchls.Ratings(*events, [4, 1, 5, 3, 2, 5]), append=True)
    return [answers(model), answers(later), later.predict("guest", [101, 500])]


def with_state_dict(make):
    model = make()
    return model, copy.deepcopy(model.state_dict())


def use_state_dict(stored):
    model, state = stored
    for name, tensor in model.state_dict().items():
        if name.rpartition(".")[2] in state and tensor.is_floating_point():
            tensor.fill_(1)
    model.load_state_dict(state)
    return use(model)


def as_file(make):
    with tempfile.TemporaryDirectory() as folder:
        make().save(path := Path(folder, "model"))
        return path.read_bytes()


def use_file(contents):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model")).write_bytes(contents)
        return use(torchls.load(path))


def use_trainer(trainer):
    # A stored Auto keeps its `future=False`, which shows now that it is not the default.
    return [len(repr(trainer).replace(", future=False", "")), trainer.fit(ratings()).num_items]


CASES = {
    **{name: (make, use) for name, make in MODELS.items()},
    **{
        f"state dict of {name}": (functools.partial(with_state_dict, MODELS[name]), use_state_dict)
        for name in ("implicit with everything", "itemknn", "ease")
    },
    **{
        f"file of {name}": (functools.partial(as_file, make), use_file)
        for name, make in MODELS.items()
    },
    "explanation": (
        lambda: MODELS["ease"]().explain("u3", 104),
        lambda why: [why.items, why.contributions, why.score, why.baseline],
    ),
    "ItemKNN trainer": (lambda: torchls.ItemKNN(k=5), use_trainer),
    "EASE trainer": (lambda: torchls.EASE(reg=3), use_trainer),
    "Auto trainer": (lambda: torchls.Auto(goal="ranking", progress=False), use_trainer),
}
