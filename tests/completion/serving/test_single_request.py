"""Whatever a model keeps between requests follows every change to it."""

import copy
import pickle

import pytest
import torch
from torch.nn.utils import parametrize

import torchls
from tests.completion.fits import tables
from tests.completion.kinds import OF_FACTORS, TRAINERS, assert_same_lists, trained
from torchls import Ratings, TopItems
from torchls.errors import NonFiniteError

BASKET = {100: 5, 104: 1, 117: 4}


def one_by_one(model):
    return [model.recommend("u1"), model.recommend_for([BASKET]), model.similar_items(101)]


def assert_answers_afresh(model):
    """A copy has kept nothing, and a batch of two takes the general way."""
    fresh = copy.deepcopy(model)
    batches = (
        fresh.recommend(["u1"] * 2),
        fresh.recommend_for([BASKET] * 2),
        fresh.similar_items(101),
    )
    for top, batch in zip(one_by_one(model), batches, strict=True):
        assert_same_lists(top, TopItems(batch.items[:1], batch.scores[:1]))


def step(model):
    model(torch.arange(30), torch.arange(30)).sum().backward()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter -= 0.3 * parameter.grad


def shuffled(model):
    return {
        name: each.flip(0) if each.dim() else each + 0.5 for name, each in tables(model).items()
    }


CHANGES = {
    "a gradient step": step,
    "data in place": lambda m: m.item_factors.data[:, 0].neg_(),
    "numpy": lambda m: m.item_factors.detach().numpy()[5:9].fill(0.7),
    "new data": lambda m: setattr(m.item_factors, "data", m.item_factors.data.flip(1)),
    "strided data": lambda m: setattr(
        m.item_factors, "data", m.item_factors.data.T.flip(0).contiguous().T
    ),
    "a new parameter": lambda m: setattr(m, "user_factors", torch.nn.Parameter(-m.user_factors)),
    "a new buffer": lambda m: setattr(m, "scale", m.scale * 2),
    "load_state_dict": lambda m: m.load_state_dict(shuffled(m)),
    "assignment": lambda m: m.load_state_dict(shuffled(m), assign=True),
    "to": lambda m: m.float().double(),
    "shared memory": lambda m: m.item_factors.share_memory_().data.mul_(-1),
    "fold_in": lambda m: m.fold_in(
        Ratings(["u1", "u2", "u1"], [500, 500, 101], [5, 4, 1]), append=True
    ),
    "a parametrization": lambda m: parametrize.register_parametrization(
        m, "item_factors", torch.nn.Tanh()
    ),
}


@pytest.mark.parametrize("kind", ["als", "implicit"])
@pytest.mark.parametrize("change", CHANGES)
def test_answers_follow_the_parameters(kind, change):
    model = trained(kind)
    before = one_by_one(model)
    CHANGES[change](model)
    assert_answers_afresh(model)
    assert not torch.equal(model.recommend("u1").scores[0], before[0].scores[0])


@pytest.mark.parametrize("kind", TRAINERS)
@pytest.mark.parametrize("is_built", [True, False])
def test_every_kind_answers_alike_with_and_without_the_native_kernels(kind, is_built, monkeypatch):
    model = trained(kind)
    expected = one_by_one(model)
    if not is_built:
        monkeypatch.setattr("torchls.kernels.top_k.search.has_native", lambda: False)
    model = pickle.loads(pickle.dumps(model))
    for top, before in zip(one_by_one(model), expected, strict=True):
        assert_same_lists(top, before)
    [*model.parameters(), *model.buffers()][
        1 if kind in OF_FACTORS else -2 * (kind == "knn")
    ].data.mul_(0.5)
    assert_answers_afresh(model)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_model_in_16_bits_recommends(dtype):
    top, expected = trained("als").to(dtype).recommend("u1", 3), trained("als").recommend("u1", 3)
    torch.testing.assert_close(top.scores[0].double(), expected.scores[0], atol=0.1, rtol=0)


@pytest.mark.parametrize("most_items", [10, 10**6])
def test_a_basket_is_solved_anew_only_after_a_change(most_items, monkeypatch):
    monkeypatch.setattr("torchls.completion.models.single_request._MOST_ITEMS", most_items)
    clicks = torchls.data.synthetic_ratings(20, 2503, 6000)
    model = torchls.ImplicitALS(rank=32, epochs=1, dtype=torch.float64).fit(clicks)
    basket, solvers = [*model.recommend("nobody", 3).items[0], 10**6], []
    for row in (None, None, 0, 1200, -1, None):
        if row is not None:
            model.item_factors.data[row] += 1
        top, batch = model.recommend_for([basket]), model.recommend_for([basket] * 2)
        assert_same_lists(top, TopItems(batch.items[:1], batch.scores[:1]))
        solvers.append(model._single_request(None, None)._row_solver[1])
    assert len(set(solvers)) == 4


def test_a_table_that_diverges_between_requests_is_refused():
    model = trained("implicit")
    one_by_one(model)
    model.item_factors.data[-1, -1] = torch.nan
    for ask in (lambda: model.recommend("u1"), lambda: model.recommend_for([BASKET])):
        with pytest.raises(NonFiniteError):
            ask()
    model.item_factors.data[-1, -1] = 0
    assert_answers_afresh(model)
