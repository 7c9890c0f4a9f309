import copy
import functools
import tempfile

import torch

import torchls


def ratings():
    made = torchls.data.synthetic_ratings(12, 15, 90, rank=2)
    users = [f"u{row}" for row in made.user_rows.tolist()]
    return torchls.Ratings(users, made.item_rows + 100, made.values)


def trained(trainer, **settings):
    return lambda: trainer(rank=3, epochs=4, **settings).fit(ratings().split(0.3)[0])


def reloaded():
    with tempfile.TemporaryDirectory() as folder:
        trained(torchls.Gibbs)().save(f"{folder}/model")
        return torchls.load(f"{folder}/model")


def folded_in():
    return trained(torchls.ALS)().fold_in(torchls.Ratings(["new"] * 2, [101, 104], [5, 2]))


def answers(model, uncertain=False):
    users, items = ["u0", "u3", "u7", "nobody"], [100, 105, 999, 102]
    top = model.recommend(users, k=4)
    found = {
        "items": [torch.tensor(each) for each in top.items],
        "scores": top.scores,
        "predictions": model.predict(users, items),
        "forward": model(torch.tensor([0, 1]), torch.tensor([2, 3])).detach(),
        "state": {name: getattr(model, name).detach().clone() for name in STATE},
        "epochs": len(model.history),
        "metrics": {name: model.evaluate(ratings(), 3)[name] for name in ["ndcg", "unknown"]},
    }
    if uncertain:
        found["std"] = model.predict_std(users, items)
    return found


def use(model, uncertain=False):
    visited = copy.deepcopy(model).fold_in(torchls.Ratings(["guest"] * 2, [100, 103], [4, 1]))
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model")
        saved = torchls.load(f"{folder}/model")
    guest = visited.predict("guest", [101, 102])
    return [answers(model, uncertain), answers(saved, uncertain), guest]


def comparable(found):
    """Without the items whose scores are tied, since no release promises an order for those."""
    if isinstance(found, list):
        return list(map(comparable, found))
    if not isinstance(found, dict):
        return found
    alone = [(scores[:, None] == scores).sum(dim=1) == 1 for scores in found["scores"]]
    items = [items[own] for items, own in zip(found["items"], alone, strict=True)]
    metrics = dict(found["metrics"])
    if not all(own.all() for own in alone[:-1]):  # the last user is unknown, and is not judged
        del metrics["ndcg"]
    return found | {"items": items, "metrics": metrics}


def use_trainer(trainer):
    return [trainer.rank, trainer.epochs, len(trainer.fit(ratings()).history)]


def trainer(kind):
    return functools.partial(kind, rank=2, epochs=3), use_trainer


STATE = ["user_factors", "item_factors", "mean", "scale", "low", "high"]
use_gibbs = functools.partial(use, uncertain=True)

CASES = {
    "als": (trained(torchls.ALS), use),
    "als without biases": (trained(torchls.ALS, biases=False, dtype=torch.float64), use),
    "sgd": (trained(torchls.SGD), use),
    "implicit": (trained(torchls.ImplicitALS), use),
    "gibbs": (trained(torchls.Gibbs), use_gibbs),
    "loaded": (reloaded, use_gibbs),
    "folded in": (folded_in, use),
    "untrained": (lambda: torchls.MatrixFactorization.from_ratings(ratings(), 2, sparse=True), use),
    "inside a network": (
        lambda: torch.nn.ModuleDict({"model": trained(torchls.ALS)()}),
        lambda network: use(network["model"]),
    ),
    "top items": (
        lambda: trained(torchls.ALS)().recommend(["u0", "u1"], k=2),
        lambda top: [top.items, top.scores, len(top)],
    ),
    **{
        f"{kind.__name__} trainer": trainer(kind)
        for kind in [torchls.ALS, torchls.SGD, torchls.Gibbs, torchls.ImplicitALS]
    },
}
