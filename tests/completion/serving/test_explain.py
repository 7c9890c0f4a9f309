"""Explanations, similar rows and vectors."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchls
from tests.completion.kinds import (
    BLENDS,
    OF_CLICKS,
    OF_FACTORS,
    RATINGS,
    TRAINERS,
    assert_same_lists,
    trained,
)
from tests.completion.untrained import triples
from torchls import Ratings, TopItems
from torchls.errors import InputError

BASKET = {100: 5.0, 104: 1.0, 117: 4.0, 121: 2.0}


@pytest.mark.parametrize("kind", TRAINERS)
def test_contributions_add_up_to_the_score(kind):
    model = trained(kind)
    top = model.recommend("u1", 1)
    whole, first = (model.explain("u1", top.items[0][0], k) for k in (100, 2))
    assert sorted(whole.items) == sorted(item for user, item, _ in triples(RATINGS) if user == "u1")
    assert whole.contributions.diff().max() <= 0
    assert (first.items, first.baseline) == (whole.items[:2], whole.baseline)
    assert whole.score == pytest.approx(top.scores[0].item())
    assert whole.contributions.sum().item() + whole.baseline == pytest.approx(whole.score)
    if kind in OF_CLICKS and not hasattr(model, "blend"):
        assert whole.baseline == pytest.approx(whole.scorers.get("trend", 0), abs=1e-9)
    assert model.explain("nobody", 100).items == model.explain("u1", "nothing").items == []
    with pytest.raises(InputError, match="one user and one item"):
        model.explain("u1", [100, 101])


@pytest.mark.parametrize("kind", ["als", "als without biases", "knn", "ease"])
def test_a_contribution_is_what_the_score_loses_without_it(kind):
    """A rating is taken away by making it just what was expected, and a click by leaving it out."""
    model = trained(kind).fold_in(Ratings(["new"] * 4, list(BASKET), np.array([*BASKET.values()])))
    why = model.explain("new", 130)
    for item, contribution in zip(why.items, why.contributions.tolist(), strict=True):
        neutral = 0 if kind in OF_CLICKS else model.predict("nobody", item).item()
        top = model.recommend_for([BASKET | {item: neutral}], allowed=[130])
        assert why.score - top.scores[0].item() == pytest.approx(contribution, abs=1e-5)


@pytest.mark.parametrize("extras", [{}, {"neighbors": 2, "popularity": 0.3, "activity": 0.2}])
def test_implicit_contributions_follow_the_dense_formula(extras):
    settings = {"confidence": "linear", "alpha": 2, "reg": 3, "reg_per_rating": 0, **extras}
    model = torchls.ImplicitALS(rank=4, epochs=3, dtype=torch.float64, **settings).fit(RATINGS)
    model.fold_in(Ratings(["new"] * 4, list(BASKET), list(BASKET.values())))
    table, rows = model.item_factors.detach(), model.item_ids.rows(list(BASKET))
    extra, linked = 2 * torch.tensor([*BASKET.values()], dtype=torch.float64), 0
    if extras:
        extra *= 4**-0.2 * model.discounts.item_weights[rows]
        links = model.neighbors.bounds, model.neighbors.columns, model.neighbors.strengths
        linked = 2 * torch.from_numpy(scipy.sparse.csr_array(links[::-1]).toarray())[rows, 30]
    matrix = table.T @ table + table[rows].T * extra @ table[rows] + 3 * torch.eye(4)
    expected = (1 + extra) * (table[rows] @ torch.linalg.solve(matrix, table[30])) + linked
    why = model.explain("new", 130)
    assert why.items == [list(BASKET)[place] for place in expected.argsort(descending=True)]
    torch.testing.assert_close(why.contributions, expected.sort(descending=True).values)


def test_implicit_contributions_are_those_of_implicit():
    als = pytest.importorskip("implicit.cpu.als")
    settings = {"confidence": "linear", "alpha": 2, "reg": 3, "reg_per_rating": 0}
    model = torchls.ImplicitALS(rank=4, epochs=3, device="cpu", **settings).fit(RATINGS)
    model.fold_in(Ratings(["new"] * 4, list(BASKET), list(BASKET.values())))
    with pytest.importorskip("threadpoolctl").threadpool_limits(1):
        peer = als.AlternatingLeastSquares(4, regularization=3)
    peer.item_factors = model.item_factors.detach().numpy()
    row = np.zeros((1, 40))
    row[0, np.array([*BASKET]) - 100] = 1 + 2 * np.array([*BASKET.values()])
    _, expected, _ = peer.explain(0, scipy.sparse.csr_matrix(row), 30)
    why = model.explain("new", 130)
    assert why.items == [100 + item for item, _ in expected]
    assert why.contributions.tolist() == pytest.approx([each for _, each in expected], abs=1e-5)


def test_items_with_few_ratings_do_not_pass_for_similar():
    """Two genres of ten much-rated films, and a hundred films that one user has rated."""
    numbers = np.random.default_rng(0)
    taste, genre = numbers.standard_normal((200, 2)), np.arange(20) % 2
    users, items = np.nonzero(numbers.random((200, 20)) < 0.4)
    values = taste[users, genre[items]] + numbers.standard_normal(len(users))
    rare = numbers.integers(0, 200, 100), np.arange(20, 120), numbers.standard_normal(100)
    ratings = Ratings(*map(np.concatenate, zip((users, items, values), rare, strict=True)))
    model = torchls.ALS(rank=4, reg=3).fit(ratings)
    found, plain = (
        np.array(model.similar_items(range(20), 5, plain=p).items) for p in (False, True)
    )
    assert (plain >= 20).mean() > 0.5
    assert (found < 20).all() and (found % 2 == genre[:, None]).mean() > 0.95


def test_a_factor_whose_square_underflows_has_an_ordinary_cosine():
    model = trained("als").float()
    expected = model.similar_items([100, 101], 39, plain=True)
    model.item_factors.data[1] *= 1e-30
    assert_same_lists(model.similar_items([100, 101], 39, plain=True), expected)


@pytest.mark.parametrize("kind", TRAINERS)
def test_similar_users_are_the_nearest_others(kind):
    model = trained(kind)
    if kind in OF_FACTORS:
        rows = model.user_factors.detach()
    else:
        rows = torch.zeros(30, 40, dtype=torch.float64)
        rows[RATINGS.user_rows, RATINGS.item_rows] = 1
    cosines = torch.cosine_similarity(rows[:, None], rows, dim=2).fill_diagonal_(-2)
    top = model.similar_users([*model.user_ids, "nobody"], 3, plain=True)
    for own, users, scores in zip(cosines, top.items, top.scores, strict=False):
        assert scores.tolist() == pytest.approx(own.topk(3).values.tolist())
        assert scores.tolist() == pytest.approx(own[model.user_ids.rows(users)].tolist())
    assert top.items[-1] == []
    assert model.similar_users("u1", allowed=["u1", "u2", "u3"], excluded=["u3"]).items == [["u2"]]


@pytest.mark.parametrize(
    "kind", [kind for kind in OF_FACTORS if "neighbors" not in kind and kind not in BLENDS]
)
def test_an_index_of_the_vectors_ranks_as_recommend_does(kind):
    faiss = pytest.importorskip("faiss")
    model, users, baskets = trained(kind), ["u1", "nobody", "u7"], [BASKET, {}]
    model.fold_in(Ratings(["new", "newer"], [100, "unplaced"], [3, 4]))
    items, vectors = model.item_vectors()
    assert items == [str(item) for item in range(100, 140)]
    index = faiss.IndexFlatIP(vectors.shape[1])
    index.add(vectors.numpy())
    for queries, top in [
        (model.user_vectors(users), model.recommend(users, 3, include_seen=True)),
        (model.basket_vectors(baskets), model.recommend_for(baskets, k=3, include_seen=True)),
    ]:
        scores, rows = index.search(queries.numpy(), 3)
        lists = [[items[row] for row in own] for own in rows]
        assert_same_lists(top, TopItems(lists, top.scores))
        assert np.diff(scores) * model.scale.item() == pytest.approx(
            torch.stack(top.scores).diff().numpy(), abs=1e-5
        )


def test_scores_that_no_vector_holds_are_refused():
    with pytest.raises(InputError, match="no vectors"):
        trained("knn").item_vectors()
    model = trained("implicit with neighbors")
    with pytest.raises(InputError, match="factors_only"):
        model.user_vectors("u1")
    vectors = model.user_vectors(model.user_ids, factors_only=True)
    torch.testing.assert_close(vectors[:, :-1], model.user_factors.float())
