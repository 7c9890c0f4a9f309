"""Ids, the constructors, and what trainers ask of Ratings."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from tests.data.files import ROWS, rows
from torchls.data import Ids, Ratings, synthetic_ratings
from torchls.data.internal import ids_from_tensors, ids_to_tensors
from torchls.errors import DataError, DataWarning, InputError, NonFiniteError, ShapeError

USERS, ITEMS, VALUES = map(list, zip(*ROWS, strict=True))


@pytest.mark.parametrize("kind", [list, tuple, iter, np.array, torch.tensor, pd.Series, pa.array])
def test_columns_of_any_kind(kind):
    ratings = Ratings(kind(USERS), kind(ITEMS), kind(VALUES))
    assert (rows(ratings), ratings.num_users, ratings.num_items) == (ROWS, 3, 3)
    assert ratings.user_rows.dtype == ratings.item_rows.dtype == torch.int32


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ([2**63 - 1, -(2**63)], [2**63 - 1, -(2**63)]),
        ([2**63, 1], [str(2**63), "1"]),
        (np.array([2**64 - 1, 1], np.uint64), [str(2**64 - 1), "1"]),
        (np.array([127, -128], np.int8), [127, -128]),
        ([2**60 + 1, 2.0], [2**60 + 1, 2]),
        (["007", 7], ["007", "7"]),
        (np.array(["b", "é"]), ["b", "é"]),
        (pd.Series(["b", "a"], dtype="category"), ["b", "a"]),
    ],
)
def test_ids_lose_nothing(given, kept):
    ratings = Ratings(given, [0, 0])
    assert ratings.user_ids[ratings.user_rows] == kept
    assert ids_from_tensors(ids_to_tensors(ratings.user_ids)).tolist() == sorted(kept)


@pytest.mark.parametrize("spread", [1, 10**12])
def test_rows_are_numbered_as_numpy_would(spread):
    users = np.random.default_rng(0).integers(-500, 500, 100_000) * spread
    distinct, inverse = np.unique(users, return_inverse=True)
    ratings = Ratings(users, users)
    assert ratings.user_ids.tolist() == distinct.tolist()
    assert np.array_equal(ratings.user_rows, inverse)


def test_an_integer_matches_only_its_plain_spelling():
    assert Ids([9, 7]).rows(["7", 7, "007", "7.0", 8]).tolist() == [1, 1, -1, -1, -1]
    assert Ids(["007", "7"]).rows(torch.tensor([[7], [8]])).tolist() == [[1], [-1]]
    assert Ids([7]).rows("7").shape == () and Ids([]).rows([7]).tolist() == [-1]
    assert Ids([7]) == Ids(["7"]) != Ids(["007"])
    assert "7" in Ids([7]) and 8 not in Ids([7])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Ratings([1, None], [1, 2]), DataError, r"users\[1\] is None"),
        (lambda: Ratings([1, 2], [1, 2.5]), DataError, r"items\[1\]"),
        (lambda: Ratings(np.float32([2**24]), [1]), DataError, "lost digits"),
        (lambda: Ratings([1, 2], [1]), ShapeError, "items has shape"),
        (lambda: Ratings([[1]], [1]), ShapeError, "one dimension"),
        (lambda: Ratings([1, 2], [1, 2], [1, np.inf]), NonFiniteError, r"values\[1\] is inf"),
        (lambda: Ratings([1], [1], ["good"]), DataError, "real numbers"),
        (lambda: Ratings([1], [1], times=["01/02/2020"]), DataError, r"times\[0\]"),
        (lambda: Ratings.from_dense([[1, -np.inf]]), NonFiniteError, "row 0, column 1"),
        (lambda: Ratings.from_dense([[1, 2]], [[True]]), ShapeError, "mask"),
        (lambda: Ratings.from_sparse(torch.eye(2)), InputError, "from_dense"),
        (lambda: Ratings.from_frame(3), DataError, "data frame"),
        (lambda: Ratings.from_frame({"a": [1]}, user="b"), DataError, "none is 'b'"),
        (lambda: Ids([7, "7"]), DataError, "distinct"),
        (lambda: synthetic_ratings(2, 2, 5), InputError, "from 1 to 4"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_only_arrays_of_float64_stay_float64():
    assert Ratings([1], [1], np.array([0.1])).values.dtype == torch.float64
    assert Ratings([1], [1], [0.1]).values.dtype == torch.float32


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pa.table])
def test_from_frame(kind):
    columns = {"Rating": VALUES, "movieId": ITEMS, "userId": USERS, "x": [1, 2, 3, 4]}
    ratings = Ratings.from_frame(kind(columns | {"date": [date(1970, 1, 2)] * 4}))
    assert (rows(ratings), ratings.times.tolist()) == (ROWS, [86400] * 4)
    assert Ratings.from_frame(kind(columns), value="x").values.tolist() == [1, 2, 3, 4]
    with pytest.warns(DataWarning, match="times are left out"):
        assert Ratings.from_frame(kind(columns | {"time": ["soon"] * 4})).times is None


def test_a_frame_without_names_is_taken_in_order():
    assert rows(Ratings.from_frame(pd.DataFrame(ROWS))) == ROWS


def test_matrices_keep_their_shape_and_their_zeros():
    dense = np.array([[0, np.nan, 2], [np.nan] * 3])
    stored = scipy.sparse.coo_array(([0.0, 1.5, 0.5], ([0, 0, 0], [0, 2, 2])), shape=(2, 3))
    tensor = torch.sparse_coo_tensor([[0, 0], [0, 2]], [0.0, 2.0], (2, 3), check_invariants=True)
    for ratings in [
        Ratings.from_dense(dense),
        Ratings.from_dense(torch.tensor(dense).nan_to_num(np.inf), mask=~np.isnan(dense)),
        Ratings.from_sparse(stored),
        Ratings.from_sparse(tensor),
    ]:
        assert (rows(ratings), ratings.num_users, ratings.num_items) == (
            [(0, 0, 0), (0, 2, 2)],
            2,
            3,
        )


@pytest.mark.parametrize("side", ["user", "item"])
def test_grouping_is_a_stable_sort_that_keeps_repeats(side):
    random = np.random.default_rng(0)
    ratings = Ratings(*random.integers(9, size=(2, 300)), random.random(300))
    by, other = (ratings.user_rows, ratings.item_rows)[:: 1 if side == "user" else -1]
    offsets, columns, values, _ = ratings.table.grouped(side)
    order = by.argsort(stable=True)
    assert torch.equal(offsets.diff(), ratings.table.counts(side))
    assert torch.equal(columns, other[order]) and torch.equal(values, ratings.values[order])


@pytest.mark.parametrize("values", [1e9 + np.arange(50.0), np.full(50, 0.1)])
def test_summary(values):
    expected = (values.mean(), values.std(), values.min(), values.max())
    assert Ratings(range(50), range(50), values).table.summary() == pytest.approx(expected)


def test_the_fingerprint_sees_rows_values_and_ids():
    variants = [([1, 2], [3, 4]), ([2, 1], [3, 4]), ([1, 5], [3, 4]), ([1, 2], [3, 4], [1, 2])]
    assert len({Ratings(*columns).table.fingerprint() for columns in variants * 2}) == 4


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 5, 35), (100, 3, 20), (900, 400, 70_000)])
def test_synthetic_ratings_have_the_asked_size_and_no_pair_twice(shape):
    ratings = synthetic_ratings(*shape)
    pairs = {row[:2] for row in rows(ratings)}
    assert (ratings.num_users, ratings.num_items, len(pairs)) == shape and len(ratings) == shape[2]
    assert set(ratings.values.tolist()) <= {1, 2, 3, 4, 5}
    assert rows(ratings) == rows(synthetic_ratings(*shape))


def test_synthetic_tails_are_long():
    ratings = synthetic_ratings(4000, 4000, 200_000)
    assert 0.4 < ratings.table.counts("user").median() / 50 < 0.6
    assert 0.35 < ratings.table.counts("item").max() / 4000 < 0.75


def test_synthetic_values_are_biases_plus_low_rank():
    ratings = synthetic_ratings(30, 20, 600, rank=3, noise=0, stars=False)
    matrix = torch.zeros(30, 20).index_put((ratings.user_rows, ratings.item_rows), ratings.values)
    assert torch.linalg.matrix_rank(matrix, atol=1e-3) == 3 + 2
