import numpy as np
import pandas as pd
import pytest
import torch

from tests.data.files import read, rows
from torchls.data import Ratings, RatingsLoader, prepare, read_ratings
from torchls.data.internal import for_training
from torchls.errors import DataError, DataWarning, NonFiniteError, ShapeError

USERS, ITEMS, VALUES = np.random.default_rng(0).integers(0, 12, (3, 300))
WEIGHTS = USERS + 100 * ITEMS + VALUES / 4  # so that a weight shows which rating it belongs to
PLAIN, WEIGHTED = Ratings(USERS, ITEMS, VALUES), Ratings(USERS, ITEMS, VALUES, weights=WEIGHTS)


def belong(users, items, values, weights):
    return torch.equal(weights, users + 100 * items + values / 4)


@pytest.fixture(params=["held", "for training", "prepared"])
def weighted(request, tmp_path):
    if request.param == "prepared":
        return prepare(WEIGHTED, tmp_path / "p")
    return WEIGHTED if request.param == "held" else for_training(WEIGHTED)


def test_weights_follow_their_ratings(weighted):
    for part in weighted.split(0.3):
        assert belong(part.user_rows, part.item_rows, part.values, part.weights)
    for side, order in {"user": 1, "item": -1}.items():
        offsets, partners, values, weights = weighted.table.grouped(side)
        assert belong(
            *(torch.repeat_interleave(offsets.diff()), partners)[::order], values, weights
        )


@pytest.mark.parametrize("options", [{}, {"memory_budget": 5000}, {"shard": (1, 2)}])
def test_the_loader_yields_weights(weighted, options):
    batches = list(RatingsLoader(weighted, 32, **options))
    assert batches and all(belong(*batch) for batch in batches)


def test_a_whole_weight_is_summarized_like_so_many_copies():
    copies = np.where(VALUES == 11, 0, USERS)
    repeated = Ratings(*(column.repeat(copies) for column in (USERS, ITEMS, VALUES)))
    found = Ratings(USERS, ITEMS, VALUES, weights=copies).table.summary()
    assert found == pytest.approx(repeated.table.summary())


def test_weights_change_the_fingerprint_and_cost_nothing_where_there_are_none(tmp_path):
    assert PLAIN.table.fingerprint() != WEIGHTED.table.fingerprint()
    assert PLAIN.weights is PLAIN.table.grouped("item").weights is None
    assert not any("weights" in name for name in prepare(PLAIN, tmp_path / "p").table.file.places)


@pytest.mark.parametrize(
    ("weights", "error", "message"),
    [
        ([1, -2], DataError, r"weights\[1\] is -2"),
        ([np.nan, 1], NonFiniteError, r"weights\[0\]"),
        ([1], ShapeError, "weights has shape"),
        ([0, 0], DataError, "every weight is 0"),
    ],
)
def test_bad_weights(weights, error, message):
    with pytest.raises(error, match=message):
        Ratings([1, 2], [1, 2], [3, 4], weights=weights).table.summary()


def test_a_weight_column_is_read_when_it_is_named(tmp_path):
    frame = pd.DataFrame({"user": [1, 2], "item": [3, 4], "rating": [5, 1], "w": [0.5, 2]})
    frame.to_parquet(tmp_path / "p")
    for ratings in [
        Ratings.from_frame(frame, weight="w"),
        read_ratings(tmp_path / "p", weight="w"),
        read(tmp_path, frame.to_csv(sep=";", decimal=","), weight="w"),
        read(tmp_path, frame.to_csv(index=False, header=False), weight=3),
    ]:
        assert (rows(ratings), ratings.weights.tolist()) == ([(1, 3, 5), (2, 4, 1)], [0.5, 2])
    assert Ratings.from_frame(frame).weights is None
    for bad in ("-1", "", "heavy"):
        with pytest.raises(DataError, match=r"line 2.*the weight"):
            read(tmp_path, f"1,2,3,1\n4,5,3,{bad}\n", weight=3)


@pytest.mark.parametrize(
    ("repeats", "merged"), [("last", (5, 3)), ("mean", (4, 4)), ("sum", (8, 2))]
)
def test_merging_weighted_repeats(tmp_path, repeats, merged):
    with pytest.warns(DataWarning):
        ratings = read(tmp_path, "1,1,9,0\n1,1,1,1\n1,1,5,3\n", weight=3, repeats=repeats)
    assert (ratings.values.item(), ratings.weights.item()) == merged
