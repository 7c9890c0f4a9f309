"""Event logs give the same ratings from a CSV file, JSON, Parquet, a workbook and a frame."""

import uuid
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from tests.data.files import rows
from torchls.data import Ratings, read_ratings
from torchls.errors import DataError, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.DataWarning")

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "array": lambda frame, path: frame.to_json(path, orient="records", indent=2),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}
NINTH = int(datetime(2024, 1, 9, tzinfo=UTC).timestamp())


@pytest.fixture(params=[*WRITERS, "frame"])
def load(request, tmp_path):
    def load(columns, **options):
        frame = pd.DataFrame({"user": "a", "item": "x"} | columns)
        if request.param == "frame":
            return Ratings.from_frame(frame, **options)
        WRITERS[request.param](frame, path := tmp_path / f"log.{request.param}")
        return read_ratings(path, **options)

    return load


@pytest.mark.parametrize("name", ["quantity", "Qty", "num_purchases"])
def test_quantities_add_up(load, name):
    with pytest.warns(DataWarning, match="added up"):
        ratings = load({name: [6, 4, -1]})
    assert rows(ratings) == [("a", "x", 9)] and ratings.table.are_counts


def test_the_latest_rating_wins(load):
    log = {"rating": [2, 5, 1], "date": ["2023-05-01", "2024-03-01", "2024-01-01"]}
    with pytest.warns(DataWarning, match="latest"):
        ratings = load(log)
    assert (rows(ratings), ratings.times.tolist()) == ([("a", "x", 5)], [1709251200])
    with pytest.warns(DataWarning, match="last"):
        assert rows(load(log, repeats="last")) == [("a", "x", 1)]


@pytest.mark.parametrize("flags", [[True, False], ["Yes", "no"], [1, 0]])
def test_true_and_false_are_one_and_zero(load, flags):
    assert rows(load({"item": ["x", "y"], "liked": flags})) == [("a", "x", 1), ("a", "y", 0)]


def test_a_flag_of_unknown_meaning_is_named(load):
    log = {"item": ["x", "y"], "mobile": [True, False]}
    with pytest.warns(DataWarning, match="'mobile' is true or false.*value"):
        assert not load(log).table.has_values
    assert load(log, value="mobile").values.tolist() == [1, 0]


@pytest.mark.parametrize("name", ["event", "what"])
def test_events_are_named_until_they_have_values(load, name):
    log = {"item": ["x", "y", "z"], name: ["view", "Cart", "purchase"]}
    with pytest.warns(DataWarning, match=f"'{name}'.*events.*cart=N,purchase=N,view=N"):
        load(log)
    with pytest.raises(DataError, match=f"'{name}'.*events"):
        load(log | {"price": 3.5})
    with pytest.raises(DataError, match=r"purchase.*no value in events"):
        load(log, events="view=1,cart=3")
    with pytest.warns(DataWarning, match="added up"):
        ratings = load(log | {"item": list("xyx")}, events={"view": 1, "cart": 3, "purchase": 5})
    assert rows(ratings) == [("a", "y", 3), ("a", "x", 6)] and ratings.table.are_counts


def test_events_may_be_codes(load):
    ratings = load({"item": ["x", "y"], "behavior_type": [1, 4]}, events={1: 0.5, 4: 9})
    assert ratings.values.tolist() == [0.5, 9]


@pytest.mark.parametrize("events", ["view", "view=x", {}, {"view": np.nan}, ["view"]])
def test_bad_events_are_refused(events):
    with pytest.raises(InputError, match="events must be"):
        Ratings.from_frame({"user": [1], "item": [2]}, events=events)


@pytest.mark.parametrize(
    "times",
    [
        [1700000000900, 1700000000100],
        [1700000000.9, 1700000000.1],
        ["2023-11-14 22:13:20.9", "2023-11-14 22:13:20.15"],
        ["14.11.2023 22:13:20,000000002", "14.11.2023 22:13:20"],
    ],
)
def test_fractions_of_a_second_keep_the_order(load, times):
    ratings = load({"item": ["x", "y"], "timestamp": times})
    assert ratings.times.tolist() == [1700000000] * 2
    assert rows(ratings.split_last()[1]) == rows(ratings.split_by_time(0.5)[1]) == [("a", "x", 1)]


@pytest.mark.parametrize("times", [[0.9, 0.1], np.array([900, 100], "datetime64[ms]")])
def test_the_constructor_keeps_fractions_too(times):
    assert rows(Ratings([1, 1], [2, 3], times=times).split_last()[1]) == [(1, 2, 1)]
    assert Ratings([1], [2], times=[5.0]).table.tensor("nanoseconds") is None


def test_a_spreadsheets_days(load):
    log = {"item": ["x", "y"], "date": [45300, 45300.5208333333]}
    assert load(log).times.tolist() == [NINTH, NINTH + 45_000]
    assert load(log, time_unit="s").times.tolist() == [45300, 45300]
    assert load(log | {"date": [7, 45300]}).times.tolist() == [7, 45300]


@pytest.mark.parametrize("kind", [lambda one: one, lambda one: one.bytes])
def test_uuids_are_their_usual_text(tmp_path, kind):
    users = [uuid.UUID(int=7), uuid.uuid5(uuid.NAMESPACE_DNS, "ann")]
    frame = pd.DataFrame({"user": list(map(kind, users)), "item": [b"tea", b"\xff\x00"]})
    frame.to_parquet(tmp_path / "p")
    for ratings in (Ratings.from_frame(frame), read_ratings(tmp_path / "p")):
        assert rows(ratings) == [(str(users[0]), "tea", 1), (str(users[1]), "ff00", 1)]
        assert ratings.user_ids.rows(users).tolist() == [0, 1]


def test_lists_of_items_in_a_column(tmp_path):
    frame = pd.DataFrame(
        {"user": [1, 2, 3], "items": [[7, 8], [], [7]], "ratings": [[5, 4], [], [3]]}
    )
    WRITERS["parquet"](frame, tmp_path / "p"), WRITERS["lines"](frame, tmp_path / "j")
    for ratings in (Ratings.from_frame(frame), *map(read_ratings, tmp_path.iterdir())):
        assert rows(ratings) == [(1, 7, 5), (1, 8, 4), (3, 7, 3)]
