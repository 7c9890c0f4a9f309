import pandas as pd
import pyarrow as pa
import pytest

from tests.data.files import ROWS, rows
from torchls.data import Ratings
from torchls.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.DataWarning")

FRAME = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
UNUSUAL = FRAME.set_axis(["who", "what", "how"], axis=1)
PIVOT = FRAME.pivot(index="user", columns="item", values="rating")


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.set_index("user"),
        FRAME.set_index(["item", "user"]),
        FRAME.set_index("user", drop=False),
        FRAME.groupby(["user", "item"])["rating"].mean(),
        FRAME.set_index(["user", "item"]).rename_axis([None, None]),
        FRAME.set_axis(list("abcd")),
        FRAME.rename_axis("line"),
        UNUSUAL.set_index("who"),
        UNUSUAL.set_axis(list("abcd")),
    ],
)
def test_ids_in_an_index(frame):
    assert rows(Ratings.from_frame(frame)) == ROWS


def test_a_level_can_be_named():
    assert rows(Ratings.from_frame(UNUSUAL.set_index("what"), "who", "what", "how")) == ROWS


@pytest.mark.parametrize("make", [Ratings.from_frame, Ratings.from_dense])
@pytest.mark.parametrize(
    "table", [PIVOT, PIVOT.T, PIVOT.astype("Float64"), FRAME.pivot(index="user", columns="item")]
)
def test_a_pivot_tables_labels_are_its_ids(make, table):
    assert rows(make(table)) == ROWS


def test_other_wide_frames():
    assert rows(Ratings.from_frame(PIVOT.reset_index())) == ROWS
    table = pa.Table.from_pandas(PIVOT.reset_index().rename(columns=str))
    assert rows(Ratings.from_frame(table, format="wide")) == ROWS
    assert rows(Ratings.from_dense(PIVOT.T, mask=PIVOT.T > 4)) == [(2, 10, 5)]
    with pytest.warns(DataWarning, match="users are numbered from 0"):
        assert Ratings.from_dense(PIVOT.set_axis([7, 7, 8])).user_ids.tolist() == [0, 1, 2]


def test_repeats_stay_unless_counts_or_times_say_how_to_merge_them():
    twice = pd.concat([FRAME, FRAME])
    assert len(Ratings.from_frame(twice)) == len(Ratings.from_frame(twice[["user", "item"]])) == 8
    with pytest.warns(DataWarning, match="4 repeated pairs"):
        assert rows(Ratings.from_frame(twice, repeats="mean")) == ROWS
