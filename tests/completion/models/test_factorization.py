import copy
import pickle

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.completion.untrained import dense_scores, named_ratings, random_model
from torchls import ImplicitALS, MatrixFactorization, Ratings
from torchls.errors import DataError, InputError, ShapeError
from torchls.kernels.pairs import on_torch

RATINGS = named_ratings()
USERS, ITEMS = RATINGS.user_rows, RATINGS.item_rows


@pytest.mark.parametrize("biases", [True, False])
@pytest.mark.parametrize("sparse", [True, False])
def test_forward_and_its_gradients_match_the_dense_formula(biases, sparse):
    model = random_model(RATINGS, biases=biases, sparse=sparse)
    grid = model(torch.arange(model.num_users)[:, None], torch.arange(model.num_items))
    torch.testing.assert_close(grid, dense_scores(model))

    model(USERS, ITEMS).sum().backward()
    counts = torch.zeros_like(grid).index_put_((USERS, ITEMS), torch.tensor(1.0).double())
    expected = {
        "user_factors": counts @ model.item_factors,
        "item_factors": counts.T @ model.user_factors,
        "user_biases": counts.sum(1),
        "item_biases": counts.sum(0),
    }
    for name, parameter in model.named_parameters():
        assert parameter.grad.is_sparse == sparse
        torch.testing.assert_close(parameter.grad.to_dense(), model.scale * expected[name])


@pytest.mark.parametrize(
    ("optimizer", "sparse"), [(torch.optim.Adam, False), (torch.optim.SparseAdam, True)]
)
def test_an_optimizer_lowers_the_loss(optimizer, sparse):
    model = MatrixFactorization.from_ratings(RATINGS, 4, sparse=sparse)
    optimizer = optimizer(model.parameters(), lr=0.05)
    before = model.evaluate(RATINGS)["rmse"]
    for _ in range(30):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(USERS, ITEMS), RATINGS.values).backward()
        optimizer.step()
    assert model.evaluate(RATINGS)["rmse"] < 0.7 * before


def test_state_dict_carries_the_whole_forward():
    model = random_model(RATINGS)
    fresh = MatrixFactorization(model.num_users, model.num_items, 4).double()
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(USERS, ITEMS), model(USERS, ITEMS))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_are_whole_and_independent(clone):
    model = random_model(RATINGS)
    top = model.recommend(model.user_ids).items
    other = clone(model)
    model.reset_parameters()
    assert other.recommend(model.user_ids).items == top != model.recommend(model.user_ids).items


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_every_method_follows_the_dtype(dtype):
    model = random_model(RATINGS).to(dtype)
    assert model(USERS, ITEMS).dtype == model.predict("u1", 100).dtype == dtype
    assert model.recommend("u1").scores[0].dtype == dtype
    assert model.similar_items(model.item_ids[0]).scores[0].dtype == dtype


def test_a_seed_fixes_the_start_without_touching_global_state():
    state = torch.get_rng_state()
    first, same, other = (MatrixFactorization(5, 6, 3, seed=seed) for seed in [1, 1, 2])
    assert torch.equal(first.user_factors, same.user_factors)
    assert not torch.equal(first.user_factors, other.user_factors)
    assert torch.equal(state, torch.get_rng_state())


def test_a_meta_model_can_be_materialized():
    model = MatrixFactorization.from_ratings(RATINGS, 4, device="meta")
    assert model(USERS.to("meta"), ITEMS.to("meta")).shape == USERS.shape
    model.to_empty(device="cpu").reset_parameters()
    expected = MatrixFactorization.from_ratings(RATINGS, 4)
    torch.testing.assert_close(model.state_dict(), expected.state_dict())


def test_forward_and_predict_mix_no_devices():
    with FakeTensorMode():
        model = MatrixFactorization(5, 6, 3, device="meta")
        rows = torch.zeros(4, dtype=torch.int64)
        assert model(rows.to("meta"), rows.to("meta")).is_meta
        assert model._pair_scores(rows, rows).is_meta


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.0}, "rank must be"),
        ({"rank": 5000}, "4,096"),
        ({"num_users": 2**31}, "num_users"),
        ({"num_users": 2**31 - 1, "rank": 4096}, r"need 35,184\.4 GB"),
        ({"dtype": torch.int32}, "floating"),
    ],
)
def test_impossible_sizes_are_refused_at_once(arguments, message):
    with pytest.raises(InputError, match=message):
        MatrixFactorization(**{"num_users": 3, "num_items": 3} | arguments)


def test_unusable_ratings_are_refused():
    with pytest.raises(DataError, match="no ratings"):
        MatrixFactorization.from_ratings(Ratings([], [], []))
    with pytest.raises(DataError, match="float64"):
        MatrixFactorization.from_ratings(Ratings([1, 2], [1, 2], np.array([1e300, 1.0])))


@pytest.mark.parametrize("biases", [True, False])
def test_predict_is_the_clipped_forward_in_any_block_size(biases, monkeypatch):
    monkeypatch.setattr(on_torch, "_CPU_BLOCK", 28)
    model = random_model(RATINGS, biases=biases)
    predictions = model.predict(RATINGS.user_ids[USERS], RATINGS.item_ids[ITEMS])
    torch.testing.assert_close(predictions, dense_scores(model)[USERS, ITEMS].clamp(1, 5))
    assert not predictions.requires_grad


def test_implicit_preferences_are_not_clipped():
    clicks = Ratings(USERS, ITEMS)
    model = ImplicitALS(rank=4, epochs=2, device="cpu").fit(clicks)
    torch.testing.assert_close(model.predict(USERS, ITEMS), dense_scores(model)[USERS, ITEMS])


def test_unknown_ids_get_the_mean_and_the_known_bias():
    model = random_model(RATINGS)
    user, item = model.user_ids[3], model.item_ids[5]
    biases = torch.stack([model.user_biases[3], model.item_biases[5], torch.tensor(0.0)])
    predictions = model.predict([user, "nobody", "nobody"], [-1, item, -1])
    torch.testing.assert_close(predictions, (model.mean + model.scale * biases).detach())


def test_predict_pairs_one_id_with_many_and_refuses_other_mismatches():
    model = random_model(RATINGS)
    assert torch.equal(model.predict("u1", [100, "101"]), model.predict(["u1", "u1"], [100, 101]))
    assert model.predict([], []).shape == (0,)
    with pytest.raises(ShapeError, match="2 users and 3 items"):
        model.predict(["u1", "u2"], [100, 101, 102])


def test_only_a_gibbs_model_has_uncertainty():
    with pytest.raises(InputError, match="Gibbs"):
        random_model(RATINGS).predict_std("u1", 100)
