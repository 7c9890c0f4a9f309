"""A blend is an ordinary model."""

import dataclasses

import numpy as np
import pytest
import torch

import torchls
from tests.completion.fits import all_predictions
from tests.completion.kinds import assert_same_lists
from tests.completion.logs import ITEMS, shop
from tests.completion.trainers.blend.fits import BLENDS, SMALL, blend
from torchls import MatrixFactorization, Ratings
from torchls._core.storage import read_tensors, write_tensors
from torchls.data.internal import select_rows
from torchls.errors import DataWarning, StoredFileError

BASKET = [4, 9, 4, 22, 31]
USERS = [*range(0, 120, 9), "nobody"]

each_blend = pytest.mark.parametrize("name", BLENDS)
both_lists = pytest.mark.parametrize("include_seen", [False, True])


@each_blend
@both_lists
def test_an_explanation_adds_up_and_names_its_scorers(name, include_seen):
    model = blend(name).fold_in(Ratings(["new"] * 5, BASKET))
    top = model.recommend("new", 1, include_seen=include_seen)
    why = model.explain("new", top.items[0][0], 99, include_seen=include_seen)
    shares = list(why.scorers.values())
    assert why.score == pytest.approx(top.scores[0].item()) == sum(shares)
    assert shares == sorted(shares, reverse=True)
    assert {"factors", "neighbors", "trend"} <= why.scorers.keys()
    assert ("repeats" in why.scorers) == include_seen
    assert ("transitions" in why.scorers) == (name != "timeless")
    assert why.baseline + why.contributions.sum().item() == pytest.approx(why.score)
    assert sorted(why.items) == sorted(set(BASKET)) and len(why.item_scorers) == len(why.items)


@each_blend
def test_an_item_is_never_said_to_count_through_the_trend(name):
    model = blend(name)
    for item in range(0, ITEMS, 3):
        why = model.explain(0, item, 99)
        assert set(why.item_scorers) <= why.scorers.keys() - {"trend"}


@each_blend
@both_lists
@pytest.mark.parametrize("times", [None, 10**6 + np.arange(5)], ids=["no times", "later"])
def test_a_basket_in_order_is_a_folded_in_user(name, include_seen, times):
    model = blend(name)
    expected = model.recommend_for([BASKET], include_seen=include_seen)
    model.fold_in(Ratings(["whole"] * 5, BASKET, times=times))
    for place, item in enumerate(BASKET):
        time = None if times is None else times[place : place + 1]
        model.fold_in(Ratings(["stepwise"], [item], times=time), append=True)
    if times is not None:
        model.fold_in(Ratings(["backwards"] * 5, BASKET[::-1], times=times[::-1].copy()))
    for user in ["whole", "stepwise"] + ["backwards"] * (times is not None):
        assert_same_lists(model.recommend(user, include_seen=include_seen), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rank", [3, 20, 100])
def test_rounding_errors_get_no_weight(rank, dtype):
    """Some bands of directions are empty at a low rank, and at one above the number of items."""
    model = dataclasses.replace(SMALL, rank=rank, epochs=5, dtype=dtype).fit(shop().ratings())
    alone = torch.stack([model.predict(user, range(ITEMS)) for user in range(5)])
    np.testing.assert_allclose(alone, all_predictions(model)[:5], atol=1e-3)
    assert model.explain(0, 1).score == pytest.approx(alone[0, 1].item(), abs=1e-3)


@each_blend
def test_the_order_matters_unless_it_was_ignored_in_training(name):
    top = blend(name).recommend_for([BASKET, BASKET[::-1]])
    assert torch.allclose(*top.scores) == (name == "timeless")


@pytest.mark.parametrize("name", ["timed", "next"])
def test_an_appended_event_comes_after_those_of_training(name):
    model = blend(name).fold_in(Ratings([5], [17]), append=True)
    assert_same_lists(model.recommend(5), model.recommend_for([[*shop().items_of(5), 17]]))


@each_blend
def test_repeats_have_weights_of_their_own(name):
    model = blend(name)
    new, again = (model.recommend(range(120), 3, include_seen=each) for each in (False, True))
    repeats = [item in shop().items_of(user) for user in range(120) for item in again.items[user]]
    assert np.mean(repeats) > 0.9
    same_items = model.recommend(0, 3, allowed=new.items[0], include_seen=True)
    assert not torch.allclose(same_items.scores[0], new.scores[0])


@pytest.mark.parametrize("trainer", [SMALL, BLENDS["next"], torchls.Popular()])
def test_unknown_items_are_never_listed(trainer):
    whole = Ratings(*np.unique(shop()[:2], axis=1))
    model = trainer.fit(select_rows(whole, whole.item_rows.numpy() % 10 > 0))
    model.fold_in(Ratings([0, "stranger"], [1, "unplaced"]), append=True)
    known = {str(item) for item in range(ITEMS) if item % 10}
    for top in (
        model.recommend(USERS, 99, include_seen=True),
        model.recommend(3, 99, include_seen=True),
        model.recommend_for([[1, 2], [10], []], k=99, include_seen=True),
    ):
        assert all(set(map(str, items)) == known for items in top.items)
    assert model.recommend(3, allowed=[10, 20, "unplaced"]).items == [[]]


@pytest.mark.parametrize("goal", ["ranking", "next"])
def test_items_are_placed_by_their_features(goal, tmp_path):
    def aisles(items):
        return {"item": list(items), "aisle": [f"aisle {item % 4}" for item in items]}

    trainer = dataclasses.replace(SMALL, goal=goal, rank=4, epochs=5)
    model = trainer.fit(shop().ratings(), item_features=aisles(range(64)))
    model.add_items(aisles(range(64, 68))).save(tmp_path / "model")
    model = torchls.load(tmp_path / "model")
    for cold in (range(60, 64), range(64, 68)):
        for include_seen in (False, True):
            top = model.recommend(range(120), 4, allowed=list(cold), include_seen=include_seen)
            assert all(sorted(items) == list(cold) for items in top.items)
        best = np.array(model.recommend(range(120), 1, allowed=list(cold)).items)[:, 0]
        assert np.mean(best % 4 == np.arange(120) % 4) > 0.6
    assert model.recommend_for([[65]]).scores[0].isfinite().all()
    assert model.explain(1, 65).score == pytest.approx(model.predict(1, 65).item())


@each_blend
def test_a_state_dict_makes_a_blend_of_a_plain_factorization(name):
    model = blend(name)
    plain = MatrixFactorization(120, ITEMS, model.rank, biases=False).double()
    plain.load_state_dict(model.state_dict())
    np.testing.assert_allclose(all_predictions(plain), all_predictions(model), atol=1e-9)
    assert_same_lists(*(each.recommend(USERS, include_seen=True) for each in (plain, model)))


def test_another_state_dict_replaces_the_weights_that_have_served():
    model, other = blend("timed"), blend("timeless")
    model.recommend(3), model.recommend_for([BASKET])
    model.load_state_dict(other.state_dict())
    assert_same_lists(model.recommend(3), other.recommend(3))
    assert_same_lists(model.recommend_for([BASKET]), other.recommend_for([BASKET]))


@pytest.mark.parametrize("name", ["timed", "timeless"])
def test_vectors_keep_their_width_and_find_good_candidates(name):
    model = blend(name)
    items, vectors = model.item_vectors()
    assert items == list(range(ITEMS)) and vectors.shape == (ITEMS, model.rank + 1)
    with pytest.warns(DataWarning, match="factors_only"):
        queries = model.user_vectors(range(120))
    assert torch.equal(queries, model.user_vectors(range(120), factors_only=True))
    assert model.basket_vectors([BASKET], factors_only=True).shape == (1, model.rank + 1)
    candidates = (queries @ vectors.T).topk(20).indices
    best = torch.tensor(model.recommend(range(120), 1).items)
    assert (candidates == best).any(1).float().mean() > 0.7


def settings(info, name="blend"):
    return info["components"][name]["settings"]


def without(name):
    def change(tensors, info):
        del info["components"][name]
        for key in [key for key in tensors if key.startswith(f"{name}.")]:
            del tensors[key]

    return change


def changed(key, change):
    return lambda tensors, info: tensors.update({key: change(tensors[key]).contiguous()})


DAMAGE = {
    "a weight too many": lambda t, i: settings(i)["new"]["factors"].append(1.0),
    "a weight too few": lambda t, i: settings(i)["repeats"]["repeats"].pop(),
    "a weight of text": lambda t, i: settings(i)["new"]["trend"].__setitem__(0, "1"),
    "weights of no scorer": lambda t, i: settings(i)["new"].update(luck=[1.0]),
    "weights in a list": lambda t, i: settings(i).update(new=[1.0]),
    "no weights": lambda t, i: settings(i).update(new={}),
    "no weights of the trend": lambda t, i: settings(i)["new"].pop("trend"),
    "no weights for repeats": lambda t, i: settings(i).pop("repeats"),
    "a decay above 1": lambda t, i: settings(i)["decays"].__setitem__(0, 2.0),
    "a half-life of 0": lambda t, i: settings(i)["half_lives"].__setitem__(0, 0),
    "no half-lives": lambda t, i: settings(i, "trend").update(half_lives=[]),
    "no times": lambda t, i: t.pop("blend.time_quantiles"),
    "no trend": without("trend"),
    "no transitions": without("transitions"),
    "no blend": without("blend"),
    "empty times": changed("blend.time_quantiles", lambda times: times[:0]),
    "fewer directions": changed("blend.directions", lambda table: table[:, 1:]),
    "a smaller inverse": changed("blend.inverse_gram", lambda table: table[1:, 1:]),
    "a negative trend": changed("trend.counts", torch.neg),
    "a trend that is no number": changed("trend.counts", lambda counts: counts * torch.nan),
    "a shorter trend": changed("trend.counts", lambda counts: counts[:, 1:]),
    "links out of range": changed("transitions.columns", lambda columns: columns + ITEMS),
    "fewer targets": changed("transition_factors.targets", lambda table: table[1:]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_file_with_a_right_checksum_and_wrong_contents_is_refused(damage, tmp_path):
    blend("next").save(path := tmp_path / "model")
    tensors, info, version = read_tensors(path, "model", 99)
    DAMAGE[damage](tensors, info)
    write_tensors(path, "model", version, tensors, info)
    with pytest.raises(StoredFileError, match="consistent"):
        torchls.load(path)


@pytest.mark.parametrize(
    ("name", "scorer"), [("timeless", "broad_taste"), ("next", "transition_factors")]
)
def test_a_new_item_gets_the_mean_low_rank_links_of_its_users_items(name, scorer):
    model = blend(name)
    before = getattr(model, scorer).targets.clone()
    model.fold_in(Ratings([0, 1], [ITEMS, ITEMS]))
    others = [*set(shop().items_of(0)), *set(shop().items_of(1))]
    expected = torch.cat([before, before[others].mean(0, keepdim=True)])
    torch.testing.assert_close(getattr(model, scorer).targets, expected)
