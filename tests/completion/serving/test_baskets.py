import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

import torchls
from tests.completion.fits import tables
from tests.completion.kinds import (
    IN_ORDER,
    OF_CLICKS,
    RATINGS,
    TRAINERS,
    assert_same_lists,
    trained,
)
from tests.completion.untrained import triples
from torchls import Ratings, TopItems
from torchls.errors import DataError, DataWarning, InputError, NonFiniteError

FIXTURES = Path(__file__).parents[1] / "fixtures"
BASKETS = [[100, 103, 107, 111], [], [105, 999, 105, 120], [888], [139]]
VALUES = [[5, 1, 4, 2], [], [2, 3, 5, 4], [3], [4]]


def as_ratings(names, baskets, values):
    owners = [name for name, basket in zip(names, baskets, strict=True) for _ in basket]
    return Ratings(owners, np.concatenate(baskets, dtype=object), np.concatenate(values))


def history(user):
    return [(item, value) for owner, item, value in triples(RATINGS) if owner == user]


@pytest.mark.parametrize("kind", TRAINERS)
@pytest.mark.parametrize("options", [{}, {"include_seen": True}, {"excluded": [101, 102]}])
def test_a_basket_gets_what_a_folded_in_user_would(kind, options):
    model, names = trained(kind), list("abcde")
    top = model.recommend_for(BASKETS, VALUES, 6, **options)
    alone = [
        model.recommend_for([b], [v], 6, **options) for b, v in zip(BASKETS, VALUES, strict=True)
    ]
    torch.testing.assert_close(model.state_dict(), trained(kind).state_dict(), rtol=0, atol=0)
    assert model.user_ids == RATINGS.user_ids
    nobody = model.recommend("nobody", 6, **options)
    model.fold_in(as_ratings(names, BASKETS, VALUES), side="users")
    for place, name in enumerate(names):
        expected = nobody if name in "bd" else model.recommend(name, 6, **options)
        assert_same_lists(alone[place], expected)
        assert_same_lists(TopItems([top.items[place]], [top.scores[place]]), expected)


@pytest.mark.parametrize(("rank", "length"), [(3, 9), (130, 9), (130, 140)])
def test_an_implicit_basket_is_solved_exactly(rank, length):
    clicks = torchls.data.synthetic_ratings(20, 150, 2000)
    settings = {"confidence": "linear", "alpha": 3, "reg": 2, "reg_per_rating": 0.1}
    model = torchls.ImplicitALS(rank=rank, epochs=1, dtype=torch.float64, **settings).fit(clicks)
    values, table = torch.arange(1.0, length + 1).double(), model.item_factors.detach()
    own = table[:length]
    matrix = (
        table.T @ table + own.T * 3 * values @ own + (2 + 0.1 * length) * torch.eye(rank).double()
    )
    scores = table[length:] @ torch.linalg.solve(matrix, own.T @ (1 + 3 * values))
    top = model.recommend_for([range(length), [1]], [values, [1]], k=4)
    torch.testing.assert_close(top.scores[0], scores.topk(4).values)


def test_baskets_come_in_several_forms():
    model = trained("implicit")
    expected = model.recommend_for([[100, 103], [105, 101]], [[2, 1], [1, 3]])
    matrix = scipy.sparse.csr_array(([2, 1, 1, 3], ([0, 0, 1, 1], [0, 3, 5, 1])), (2, 40))
    for form in [
        [{100: 2, "103": 1}, {105: 1, 101: 3}],
        [(100, 100, 103), np.array([101, 105, 101, 101])],
        [[100, 103, 100], {105: 1, 101: 3}],
        matrix,
        torch.tensor(matrix.toarray()).to_sparse(),
    ]:
        assert_same_lists(model.recommend_for(form), expected)
    assert len(model.recommend_for([])) == 0


@pytest.mark.parametrize(
    ("baskets", "values", "error", "message"),
    [
        ([100, 101], [5, 4], InputError, "a list for each visitor"),
        ("100", None, InputError, "a list for each visitor"),
        ({"ann": [100]}, None, InputError, "a list for each visitor"),
        ([[100, 101]], None, DataError, "no values"),
        ([[100, 101]], [5, 4], InputError, "values must hold a list"),
        ([[100, 101], [102]], [[5], [4, 3]], InputError, "a number for each item"),
        ([[100]], [[float("nan")]], NonFiniteError, "values"),
        ([[100]], [["good"]], DataError, "real numbers"),
        ([{100, 101}], [[5, 4]], InputError, "no order"),
        ([{100: 5}], [[4]], InputError, "dicts"),
        ([[[100]]], [[5]], InputError, "nested"),
        ([[1.5]], [[5]], DataError, "no id"),
    ],
)
def test_bad_baskets_are_refused(baskets, values, error, message):
    with pytest.raises(error, match=message):
        trained("als").recommend_for(baskets, values)


@pytest.mark.parametrize("kind", [kind for kind in TRAINERS if kind not in IN_ORDER])
def test_appending_equals_giving_all_ratings_and_undoes_a_loss(kind, tmp_path):
    model, earlier = trained(kind), dict(history("u3"))
    again, new = next(iter(earlier)), model.recommend("u3", 1).items[0][0]
    whole = earlier | {new: 4, again: 2 + earlier[again] * (kind in OF_CLICKS)}
    expected = model.recommend_for([whole])
    addition = Ratings(["u3", "u3"], [new, again], [4, 2])
    assert_same_lists(trained(kind).fold_in(addition, append=True).recommend("u3"), expected)

    with pytest.warns(DataWarning, match=f"'u3', lost {len(earlier)} earlier.*append=True"):
        model.fold_in(Ratings(["u3"], [new], [4]))
    model.save(tmp_path / "model")
    model = torchls.load(tmp_path / "model")
    assert_same_lists(
        model.recommend("u3"), model.recommend_for([{new: 4}], excluded=list(earlier))
    )
    model.fold_in(Ratings(["u3"], [again], [2]), append=True)
    assert_same_lists(model.recommend("u3"), expected)


def test_an_item_that_would_lose_ratings_warns_and_can_be_appended_to():
    model = trained("als")
    own = [triple for triple in triples(RATINGS) if triple[1] == 100]
    newcomer = next(user for user in model.user_ids if user not in {each[0] for each in own})
    addition = Ratings([newcomer], [100], [1])
    with warnings.catch_warnings(action="error"), pytest.raises(DataWarning, match="known item"):
        model.fold_in(Ratings([newcomer, newcomer], [100, 777], [1, 2]), side="items")
    torch.testing.assert_close(model.state_dict(), trained("als").state_dict(), rtol=0, atol=0)
    assert model.item_ids == RATINGS.item_ids
    expected = trained("als").fold_in(
        Ratings(*zip(*own, (newcomer, 100, 1), strict=True)), side="items"
    )
    model.fold_in(addition, side="items", append=True)
    torch.testing.assert_close(tables(model), tables(expected))


def test_format_2_keeps_values_weights_and_what_a_refresh_dropped():
    """The fixture's user "a" rated 1, 2 and 3, and was then refreshed from item 4 alone."""
    model = torchls.load(FIXTURES / "model-2-seen.safetensors")
    assert model.explain("a", 5).items == [4]
    whole = Ratings(["twin"] * 5, [1, 2, 3, 4, 5], [5, 3.5, 1, 2, 4], weights=[1, 2, 0.5, 1, 1])
    model.fold_in(whole).fold_in(Ratings(["a"], [5], [4]), append=True)
    torch.testing.assert_close(model.predict("a", range(1, 7)), model.predict("twin", range(1, 7)))


def test_a_model_that_kept_no_values_appends_only_clicks():
    model = torchls.load(FIXTURES / "model-1-als.safetensors")
    user = model.user_ids[0]
    assert model.explain(user, model.item_ids[0]).contributions.abs().min() > 0
    with pytest.raises(DataError, match="did not keep the values"):
        model.fold_in(Ratings([user], model.recommend(user, 1).items[0], [3]), append=True)

    model = torchls.ImplicitALS(rank=3, epochs=2).fit(
        Ratings(*[*zip(*triples(RATINGS), strict=True)][:2])
    )
    state = model.state_dict()
    state["interactions/ratings/values"].fill_(torch.nan)
    model.load_state_dict(state)
    [new] = model.recommend("u3", 1).items[0]
    expected = model.recommend_for([[*dict(history("u3")), new]])
    with pytest.warns(DataWarning, match="each earlier one counts as 1"):
        model.fold_in(Ratings(["u3"], [new]), append=True)
    assert_same_lists(model.recommend("u3"), expected)


@pytest.mark.parametrize("kind", TRAINERS)
def test_visitors_are_evaluated_as_folded_in_users_would_be(kind):
    events = [(f"new {u}", i, v) for u, i, v in triples(RATINGS)[:150]]
    given, wanted = Ratings(*zip(*events, strict=True)).split(0.4)
    wanted = Ratings(*zip(*triples(wanted), (events[0][0], 999, 5), strict=True))  # an unknown item
    model = trained(kind)
    found = model.evaluate(wanted, 5, given=given, coverage=True, baseline=True)
    expected = model.fold_in(given, side="users").evaluate(wanted, 5, coverage=True)
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    with pytest.raises(DataError, match="known item in `given`"):
        model.evaluate(wanted, 5, given=RATINGS)


def test_repeat_purchases_coverage_and_the_baseline():
    bought = Ratings([1, 2, 3, 1, 2, 3], ["tea", "tea", "tea", "jam", "jam", "ham"])
    model, again = (
        torchls.ImplicitALS(rank=1, epochs=5, reg=0.1).fit(bought),
        Ratings([1, 3], ["tea"] * 2),
    )
    with pytest.warns(DataWarning, match="include_seen"):
        found = model.evaluate(again, 1)
    assert found["recall"] == 0
    assert not {"coverage", "popularity_recall"} & found.keys()
    found = model.evaluate(again, 1, include_seen=True, coverage=True, baseline=True)
    assert (found["recall"], found["popularity_recall"], found["coverage"]) == (1, 1, 1 / 3)
    found = model.evaluate(Ratings([1, 3], ["jam"] * 2), 1, coverage=True, baseline=True)
    assert (found["popularity_recall"], found["coverage"]) == (0.5, 2 / 3)
