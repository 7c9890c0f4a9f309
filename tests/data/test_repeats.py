import numpy as np
import pandas as pd
import pytest

from tests.data.files import read, rows
from torchls.data import Ratings, _repeats, prepare, synthetic_ratings
from torchls.data.internal import as_counts, select_rows


@pytest.mark.parametrize("order", ["none", "user_rows", "item_rows", "none, in shares"])
@pytest.mark.parametrize("how", ["latest", "last", "first", "mean", "sum"])
@pytest.mark.parametrize("spread", [1, 10**8])
def test_merging_agrees_with_pandas(monkeypatch, order, how, spread):
    monkeypatch.setattr(_repeats, "_RUN", 16)
    monkeypatch.setattr(_repeats, "_SHARE", 100 if "shares" in order else 1000)
    pair, times = ["user_rows", "item_rows"], ["times", "nanoseconds"]
    table = np.random.default_rng(0).integers(0, (15, 15, 3, 3, 99), (400, 5), dtype=np.int32)
    frame = pd.DataFrame(table, columns=[*pair, *times, "values"]).astype({"values": float})
    frame[pair] *= spread
    frame = frame.sort_values(order) if order in pair else frame
    merged = _repeats.merge_repeats({name: frame[name].to_numpy() for name in frame}, how)

    by_time = frame if how in ("last", "first") else frame.sort_values(times, kind="stable")
    expected = by_time.groupby(pair).agg("first" if how == "first" else "last")
    if how in ("mean", "sum"):
        expected["values"] = frame.groupby(pair)["values"].agg(how)
    places = frame.drop_duplicates(pair, keep="first" if how == "first" else "last")
    expected = expected.loc[places.set_index(pair).index].reset_index()
    pd.testing.assert_frame_equal(pd.DataFrame(merged.columns), expected)
    assert merged.repeated == 400 - len(expected)


@pytest.mark.parametrize("prepared", [False, True])
def test_repeated_clicks_become_counts(tmp_path, prepared):
    hold = (lambda ratings: prepare(ratings, tmp_path / "p")) if prepared else (lambda r: r)
    clicks = hold(Ratings(list("abaab"), list("xxxyx")))
    counts = as_counts(clicks)
    assert rows(counts) == [("a", "x", 2), ("a", "y", 1), ("b", "x", 2)]
    assert clicks.values.tolist() == [1] * 5 and as_counts(counts) is counts
    distinct = hold(synthetic_ratings(30, 20, 200))
    assert as_counts(distinct) is distinct
    assert len(as_counts(select_rows(distinct, np.array([0, 0])))) == 1


@pytest.mark.parametrize(
    ("name", "counts"),
    [("plays", True), ("Order Qty", True), ("rating", False), ("discount", False)],
)
def test_the_mark_of_counts_is_kept(tmp_path, name, counts):
    frame = pd.DataFrame({"user": [1, 2, 3], "item": [1, 1, 2], name: [4, 5, 6]})
    from_file = read(tmp_path, frame.to_csv(), value=name)
    for ratings in (from_file, Ratings.from_frame(frame, value=name)):
        assert prepare(ratings.split(0.3)[0], tmp_path / "p").table.are_counts is counts


@pytest.mark.parametrize(
    ("content", "released"),
    [
        (
            "user,item,rating,time\nb,07,4.5,1700000000900\né,7,3,1700000000100\nb,x,1,5\n",
            "a00539734f6e18bc",
        ),
        ("user,item,time\n1,2,9\n3,4,8\n1,2,7\n", "8e79da5a711c1129"),
        ("1,2,3\n4,5,6\n1,2,4\n", "8e79da5adc677f3d"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchls.errors.DataWarning")
def test_fingerprints_are_those_in_released_checkpoints(tmp_path, content, released):
    assert read(tmp_path, content).table.fingerprint() == released
