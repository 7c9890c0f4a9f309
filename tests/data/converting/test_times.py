from datetime import UTC, datetime

import pytest

from tests.data.files import read
from torchls.errors import DataError, DataWarning

MOMENTS = [datetime(2021, 3, 4, 17, 5, 9, tzinfo=UTC), datetime(1999, 12, 25, 0, 30, tzinfo=UTC)]
DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y"),
    *("%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y"),
]
DATES_WITH_CLOCKS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%d %H:%M:%S UTC"),
    *("%m/%d/%Y %I:%M:%S %p", "%a, %d %b %Y %H:%M:%S %z"),
]


def table(times, header="user,item,rating,date\n"):
    return header + "".join(f'{n},1,3,"{time}"\n' for n, time in enumerate(times))


@pytest.mark.parametrize("header", ["user,item,rating,date\n", ""])
@pytest.mark.parametrize("spelling", DATES + DATES_WITH_CLOCKS)
def test_dates_in_the_usual_spellings(tmp_path, spelling, header):
    ratings = read(tmp_path, table([moment.strftime(spelling) for moment in MOMENTS], header))
    unit = 86400 if spelling in DATES else 1
    assert ratings.times.tolist() == [moment.timestamp() // unit * unit for moment in MOMENTS]


@pytest.mark.parametrize(
    "written",
    [
        *("4102444800", "4102444800.25", "4102444800123", "4102444800123456789"),
        *("2100-01-01T02:00:00+02:00", "31 Dec 2099 19:00 -0500"),
    ],
)
def test_units_and_zones(tmp_path, written):
    assert read(tmp_path, table([written])).times.tolist() == [4102444800]


def test_an_ambiguous_date_is_not_guessed(tmp_path):
    content = table(["01/02/1970", "02/01/1970"])
    with pytest.warns(DataWarning, match=r"line 2.*date_order"):
        ratings = read(tmp_path, content)
    assert len(ratings) == 2 and ratings.times is None
    with pytest.raises(DataError, match="date_order"):
        ratings.split_by_time()
    with pytest.raises(DataError, match="date_order"):
        read(tmp_path, content, time="date")
    assert read(tmp_path, content, date_order="dmy").times.tolist() == [31 * 86400, 86400]
    assert read(tmp_path, content, date_order="mdy").times.tolist() == [86400, 31 * 86400]


@pytest.mark.parametrize("bad", ["", "soon", "2021-02-30", "nan"])
def test_a_bad_time_costs_a_rating_only_if_times_were_asked_for(tmp_path, bad):
    content = table(["2021-01-01", bad])
    with pytest.warns(DataWarning, match="without times"):
        assert len(read(tmp_path, content)) == 2
    with pytest.warns(DataWarning, match="1 bad line"):
        assert len(read(tmp_path, content, time="date", bad_lines="skip").times) == 1
    assert read(tmp_path, content, time="none").times is None
