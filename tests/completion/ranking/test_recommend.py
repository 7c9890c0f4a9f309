import random

import pytest
import torch

from tests.completion.untrained import dense_scores, named_ratings, random_model, triples
from torchls import ImplicitALS, MatrixFactorization, Ratings
from torchls.errors import InputError, NonFiniteError
from torchls.kernels.top_k import on_torch

RATINGS = named_ratings()


@pytest.mark.parametrize("seed", range(25))
def test_lists_match_a_full_sort(seed, monkeypatch):
    draw = random.Random(seed)
    monkeypatch.setattr(on_torch, "_CPU_BLOCK_QUERIES", draw.choice([1, 3, 128]))
    num_items = draw.choice([2, 16, 17, 150, 700])
    ratings = named_ratings(12, num_items, 6 * num_items, seed)
    model = random_model(ratings, biases=draw.random() < 0.5)
    ids, k = model.item_ids.tolist(), draw.choice([1, 3, 10, 1000])
    users = draw.choices(model.user_ids.tolist(), k=8)
    allowed = draw.choice([None, [*draw.choices(ids, k=len(ids)), "no such item"]])
    excluded = set(draw.choices(ids, k=draw.choice([0, 5])))
    include_seen = draw.random() < 0.3

    top = model.recommend(users, k, allowed=allowed, excluded=excluded, include_seen=include_seen)

    seen = set() if include_seen else {(user, item) for user, item, _ in triples(ratings)}
    offered = set(allowed or ids) - excluded
    for user, items, scores in zip(users, top.items, top.scores, strict=True):
        row = dense_scores(model)[model.user_ids.rows(user)].tolist()
        ranked = sorted(zip(row, ids, strict=True), reverse=True)
        best = [(s, item) for s, item in ranked if item in offered and (user, item) not in seen][:k]
        assert items == [item for _, item in best]
        assert scores.tolist() == pytest.approx([score for score, _ in best])


def test_tied_scores_give_distinct_unseen_items():
    model = MatrixFactorization.from_ratings(Ratings([0] * 300 + [1] * 500, [*range(800)]), 2)
    torch.nn.init.zeros_(model.user_factors)
    [items] = model.recommend([0], k=10).items
    assert len(set(items)) == 10
    assert min(items) >= 300


def test_nothing_to_offer_or_nobody_to_ask_gives_empty_lists():
    model = random_model(RATINGS)
    assert model.recommend(["u1", "u2"], allowed=[]).items == [[], []]
    assert len(model.recommend([])) == len(model.similar_items([])) == 0


@pytest.mark.parametrize("biases", [True, False])
def test_unknown_users_get_the_generally_best(biases):
    model = random_model(RATINGS, biases=biases)
    appeal = model.item_biases if biases else dense_scores(model).mean(dim=0)
    top = model.recommend(["nobody", "u1"], k=5)
    assert top.items[0] == model.item_ids[appeal.topk(5).indices]
    assert top.items[1] == model.recommend("u1", k=5).items[0]


def test_unknown_users_of_an_implicit_model_get_the_most_popular():
    clicks = Ratings([1, 2, 3, 1, 2, 3], ["top", "top", "top", "next", "next", "last"])
    top = ImplicitALS(rank=2, epochs=2).fit(clicks).recommend(["nobody"])
    assert top.items == [["top", "next", "last"]]
    assert top.scores[0].tolist() == pytest.approx([1, 2 / 3, 1 / 3])


def test_ids_without_training_ratings_are_unknown():
    ratings = Ratings(["a", "a", "b", "late"], [1, 2, 3, 4], [1, 2, 3, 4])
    train, test = ratings.hold_out((["late"], [4]))
    model = random_model(train)
    late, nobody, first = model.recommend(["late", "nobody", "a"]).items
    assert late == nobody
    assert sorted(late) == [1, 2, 3]
    assert first == [3]
    assert model.similar_items([4]).items == [[]]
    assert model.evaluate(test)["unknown"] == 1


def test_a_model_made_without_ratings_knows_all_its_rows():
    model = MatrixFactorization(4, 50, 3)
    assert model.recommend(range(4), k=5).items == dense_scores(model).topk(5).indices.tolist()


def test_similar_items_are_the_nearest_others_by_cosine():
    model = random_model(RATINGS)
    factors = model.item_factors.detach()
    cosines = torch.cosine_similarity(factors[:, None], factors, dim=2).fill_diagonal_(-2)
    top = model.similar_items(model.item_ids, k=4, plain=True)
    assert top.items == [model.item_ids[rows] for rows in cosines.topk(4).indices]
    torch.testing.assert_close(torch.stack(top.scores), cosines.topk(4).values)


@pytest.mark.parametrize("k", [0, -1, 2.5, True, None])
def test_k_must_be_a_count(k):
    with pytest.raises(InputError, match="k must be"):
        random_model(RATINGS).recommend(["u1"], k)


@pytest.mark.parametrize("name", ["user_factors", "item_factors", "user_biases", "item_biases"])
def test_a_diverged_model_is_refused(name):
    model = random_model(RATINGS)
    getattr(model, name).data[0] = torch.nan
    with pytest.raises(NonFiniteError):
        model.recommend(model.user_ids)
