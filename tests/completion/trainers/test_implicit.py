import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import pairs, small_split
from torchls.errors import InputError


@pytest.mark.parametrize("confidence", ["log", "linear"])
@pytest.mark.parametrize(("solver", "cg_steps"), [("cholesky", 3), ("cg", 30)])
def test_items_solve_the_dense_weighted_problem(confidence, solver, cg_steps):
    random = np.random.default_rng(0)
    observed = random.random((40, 25)) < 0.3
    values = random.integers(-2, 30, observed.shape) * observed * 1.0
    settings = {"rank": 4, "epochs": 3, "alpha": 0.7, "reg": 0.5, "reg_per_rating": 0.1}
    model = torchls.ImplicitALS(
        confidence=confidence, solver=solver, cg_steps=cg_steps, dtype=torch.float64, **settings
    ).fit(torchls.Ratings.from_dense(values, observed))

    typical = np.sqrt(np.mean(values[observed] ** 2))
    weights = 1 + 0.7 * (np.log2(1 + abs(values) / typical) if confidence == "log" else abs(values))
    users, items = (
        model.user_factors.detach().cpu().numpy(),
        model.item_factors.detach().cpu().numpy(),
    )
    for item, factor in enumerate(items):
        matrix = users.T * weights[:, item] @ users + (
            0.5 + 0.1 * observed[:, item].sum()
        ) * np.eye(4)
        expected = np.linalg.solve(matrix, users.T @ (weights * (values > 0))[:, item])
        np.testing.assert_allclose(factor, expected, atol=1e-8)
    loss = (weights * ((values > 0) - users @ items.T) ** 2).sum() / observed.sum()
    assert model.history[-1]["train_loss"] == pytest.approx(loss)


def test_pairs_without_values_count_as_one():
    train, _ = small_split()
    bare, ones = torchls.Ratings(*pairs(train)), torchls.Ratings(*pairs(train), [1] * len(train))
    trainer = torchls.ImplicitALS(rank=4, epochs=2, device="cpu")
    assert torch.equal(trainer.fit(bare).item_factors, trainer.fit(ones).item_factors)


def test_defaults_beat_popularity():
    train, test = (torchls.Ratings(*pairs(part)) for part in small_split(3000, 400, 70_000))
    personal, popular = (torchls.ImplicitALS(rank=rank).fit(train) for rank in (32, 1))
    assert personal.evaluate(test)["ndcg"] > popular.evaluate(test)["ndcg"]


@pytest.mark.parametrize("setting", [{"alpha": 0}, {"confidence": "sqrt"}, {"reg": -1}], ids=str)
def test_bad_settings_are_refused_by_name(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        torchls.ImplicitALS(**setting)
