import numpy as np
import pandas as pd
import pytest

from tests.data.files import rows
from torchls.data import Ratings
from torchls.errors import DataError, InputError, ShapeError

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "user": RANDOM.integers(60, size=203),
        "item": np.arange(203),
        "time": RANDOM.integers(9, size=203),
    }
)
RATINGS = Ratings.from_frame(FRAME)
BY_TIME = FRAME.sort_values("time", kind="stable")


def held_items(train, test):
    """The test part's items, after checking that the parts are the whole, in order."""
    held = test.item_rows.tolist()
    assert rows(test) == [row for row in rows(RATINGS) if row[1] in held]
    assert rows(train) == [row for row in rows(RATINGS) if row[1] not in held]
    assert train.user_ids is test.user_ids is RATINGS.user_ids
    assert test.times.tolist() == FRAME.time[held].tolist()
    return set(held)


@pytest.mark.parametrize(("fraction", "size"), [(0.1, 20), (1e-9, 1), (0.9999, 202)])
def test_random_split(fraction, size):
    first, again, other = (held_items(*RATINGS.split(fraction, seed=seed)) for seed in (0, 0, 1))
    assert len(first) == size and first == again != other


def test_a_split_over_several_blocks_has_the_exact_size():
    large = Ratings(*np.zeros((3, 2_500_003), dtype=np.int64))
    assert len(large.split(0.3)[1]) == 750_001


def test_folds_test_each_rating_once():
    tested = [held_items(*fold) for fold in RATINGS.folds(5, seed=3)]
    assert sorted(map(len, tested)) == [40, 40, 41, 41, 41]
    assert set.union(*tested) == set(FRAME.item)


def test_split_by_time():
    assert held_items(*RATINGS.split_by_time(0.2, keep_ties=False)) == set(BY_TIME.item[-41:])


@pytest.mark.parametrize("count", [1, 3])
def test_split_last(count):
    enough = BY_TIME.groupby("user").filter(lambda group: len(group) > count)
    assert held_items(*RATINGS.split_last(count, keep_ties=False)) == set(
        enough.groupby("user").tail(count).item
    )


def test_without_times_the_last_is_the_last_given():
    assert rows(Ratings([1, 2, 1], [9, 8, 7]).split_last()[1]) == [(1, 7, 1)]


def test_hold_out_matches_ids_of_either_type():
    asked = FRAME.iloc[[5, 2, 5]]
    assert held_items(*RATINGS.hold_out((asked.user.astype(str), asked.item))) == {2, 5}


@pytest.mark.parametrize(
    ("split", "error", "message"),
    [
        (lambda: RATINGS.split(10), InputError, "between 0 and 1"),
        (lambda: RATINGS.split(seed=None), InputError, "seed"),
        (lambda: Ratings([1], [1]).split(), InputError, "at least 2"),
        (lambda: RATINGS.folds(1), InputError, "from 2 to 203"),
        (lambda: RATINGS.split_last(99), InputError, "no user has more than 99"),
        (lambda: Ratings([1, 2], [1, 2]).split_by_time(), DataError, "no times"),
        (lambda: RATINGS.hold_out((["ann"], [0])), DataError, "user ann with item 0"),
        (lambda: RATINGS.hold_out(([1, 2], [0])), ShapeError, "shape"),
    ],
)
def test_bad_splits(split, error, message):
    with pytest.raises(error, match=message):
        split()
