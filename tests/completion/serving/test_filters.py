import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from tests.completion.kinds import TRAINERS, trained
from torchls import Ratings
from torchls.errors import InputError

USERS = ["u2", "nobody", "u1"]
LISTS = [[100, 105, 139], [101, 102, 103], [104, 105, 120]]
CELLS = np.repeat([0, 1, 2], 3), np.ravel(LISTS) - 100
MATRIX = scipy.sparse.csr_array((np.ones(9), CELLS), (3, 40))

FOR_EACH = {
    "lists": LISTS,
    "sets, with repeats and unknown ids": [{*LISTS[0], "none"}, LISTS[1] * 2, (*LISTS[2], 7)],
    "array": np.array(LISTS),
    "tensor": torch.tensor(LISTS),
    "dict": dict(zip(USERS[::-1], LISTS[::-1], strict=True)) | {"u9": [101]},
    "ratings": Ratings(np.repeat(USERS, 3), np.ravel(LISTS)),
    "scipy": MATRIX,
    "scipy with a stored zero": scipy.sparse.coo_matrix(
        ([1] * 9 + [0], ([*CELLS[0], 0], [*CELLS[1], 1])), (3, 40)
    ),
    "torch": torch.tensor(MATRIX.toarray()).to_sparse(),
}


def assert_filtered(ask, given, lists):
    ranked = ask(k=40).items
    for name, kept in [("allowed", True), ("excluded", False)]:
        expected = [
            [item for item in row if own is None or (item in own) == kept][:30]
            for row, own in zip(ranked, lists, strict=True)
        ]
        assert ask(k=30, **{name: given}).items == expected


def asking(model, users=USERS):
    return lambda **options: model.recommend(users, include_seen=True, **options)


@pytest.mark.parametrize("form", FOR_EACH)
def test_each_user_gets_their_own_filter(form):
    assert_filtered(asking(trained("als")), FOR_EACH[form], LISTS)


@pytest.mark.parametrize(
    "given",
    [LISTS[0], set(LISTS[0]), ["100", "105", 139], np.array(LISTS[0]), torch.tensor(LISTS[0]),
     pd.Series(LISTS[0]), list(torch.tensor(LISTS[0])), dict.fromkeys(LISTS[0]).keys()],
)  # fmt: skip
def test_a_flat_list_holds_for_all_even_if_it_is_as_long_as_the_users(given):
    assert_filtered(asking(trained("als")), given, [LISTS[0]] * 3)


def test_one_id_no_list_and_an_empty_list():
    ask = asking(trained("als"))
    for one in (105, "105", np.int64(105), torch.tensor(105)):
        assert_filtered(ask, one, [[105]] * 3)
    assert_filtered(ask, {"u1": 105, "u2": []}, [[], None, [105]])
    assert_filtered(ask, [None, [], [105]], [None, [], [105]])
    assert_filtered(ask, {}, [None] * 3)


def test_a_matrix_may_have_a_row_for_each_of_the_models_users():
    model = trained("als")
    matrix = scipy.sparse.lil_array((30, 40))
    matrix[int(model.user_ids.rows("u1")), [4, 5]] = 1
    assert_filtered(asking(model), matrix, [[], None, [104, 105]])
    with pytest.raises(InputError, match="order"):
        model.recommend(model.user_ids.tolist()[::-1], excluded=matrix)


@pytest.mark.parametrize("kind", TRAINERS)
def test_all_kinds_filter_users_baskets_and_similar_items(kind):
    model = trained(kind)
    assert_filtered(asking(model), LISTS, LISTS)
    baskets = [{110: 4, 111: 2}, {}, {112: 5}]
    assert_filtered(
        lambda **o: model.recommend_for(baskets, **o), {2: LISTS[2]}, [None, None, LISTS[2]]
    )
    assert_filtered(
        lambda **o: model.similar_items([110, 111], **o), {"111": LISTS[1]}, [None, LISTS[1]]
    )
    both = model.recommend(
        USERS, include_seen=True, allowed=LISTS, excluded=[[100], [], [104, 120]]
    )
    assert list(map(sorted, both.items)) == [[105, 139], LISTS[1], [105]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (LISTS[:2], "2 lists for 3 users"),
        (np.array(LISTS[0] * 2)[:, None], "6 lists for 3 users"),
        ([100, [101], [102]], "mixes ids with lists"),
        ([[[100]]] * 3, "nested"),
        ({(100,), (101,), (102,)}, "whose"),
        (pd.Series(LISTS, index=USERS[::-1]), "whose"),
        (pd.DataFrame({"user": USERS, "item": LISTS[0]}), "table"),
        ({("u1", "u2"): [100]}, "keys"),
        ({7: [100], "7": [101]}, "keys"),
        (MATRIX[:2], "2 rows for 3 users"),
        (MATRIX[:, :39], "40 columns"),
        (np.ones(40, bool), "no id"),
        (np.ones((3, 40), bool), "no id"),
        (len, "no id"),
    ],
)
@pytest.mark.parametrize("name", ["allowed", "excluded"])
def test_anything_else_is_refused(name, given, message):
    with pytest.raises(InputError, match=message):
        trained("als").recommend(USERS, **{name: given})


def test_the_keys_of_baskets_are_their_positions():
    with pytest.raises(InputError, match="positions"):
        trained("implicit").recommend_for([[100]], excluded={"ann": [101]})
