"""Wide tables, Matrix Market, Parquet, the Netflix Prize files and titles."""

from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse

from tests.data.files import ROWS, read, rows, write
from torchls.data import read_pairs, read_ratings, read_titles
from torchls.data._reading.text import blocks
from torchls.errors import DataError, DataWarning

WIDE = "user,10,20,30\n1,4,3.5,_\n2,5,_,_\n3,_,_,0\n"
MOVIES = ["10:\n1,4,1970-01-02\n2,5,1970-01-03\n", "15:\n", "20:\n1,3,1970-01-04\n"]
MOVIE_ROWS = [(1, 10, 4), (2, 10, 5), (1, 20, 3)]
BANNER = "%%MatrixMarket matrix coordinate real general\n% a comment\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("corner", ["user", "", "name"])
@pytest.mark.parametrize(("mark", "missing"), [("", None), ("NA", None), ("99.0", 99), ("x", "x")])
def test_wide_tables(tmp_path, corner, mark, missing):
    ratings = read(tmp_path, WIDE.replace("user", corner).replace("_", mark), missing=missing)
    assert (rows(ratings), ratings.table.report.format) == (ROWS, "wide")


def test_the_users_of_a_wide_table_can_be_in_any_column(tmp_path):
    assert rows(read(tmp_path, "a,b,userId\n1,,7\n,2,8\n")) == [(7, "a", 1), (8, "b", 2)]
    assert rows(read(tmp_path, "a,who\n1,7\n", format="wide", user="who")) == [(7, "a", 1)]


def test_a_bare_matrix_is_numbered_from_zero(tmp_path):
    ratings = read(tmp_path, "5 0 1\n0 2 0\n", format="wide", missing=0)
    assert rows(ratings) == [(0, 0, 5), (0, 2, 1), (1, 1, 2)]


def test_a_wide_table_needs_distinct_items(tmp_path):
    with pytest.raises(DataError, match="headed '10'"):
        read(tmp_path, WIDE.replace("20", "10").replace("_", ""))


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("field", ["real", "integer", "pattern"])
def test_matrix_market_agrees_with_scipy(tmp_path, field, symmetry):
    lower = np.tril(np.random.default_rng(0).integers(-3, 4, (6, 6)), -(symmetry != "symmetric"))
    path = tmp_path / "a.mtx"
    scipy.io.mmwrite(path, scipy.sparse.coo_array(lower), field=field, symmetry=symmetry)
    expected = scipy.io.mmread(path, spmatrix=False)
    values = abs(expected.data) if field == "pattern" else expected.data
    assert set(rows(read_ratings(path))) == set(
        zip(expected.row + 1, expected.col + 1, values, strict=True)
    )


def test_a_declared_size_need_not_be_filled(tmp_path):
    ratings = read(tmp_path, BANNER + "2000000000 2000000000 1\n  1999999999   7  -2.5\n")
    assert (rows(ratings), ratings.num_users) == ([(1999999999, 7, -2.5)], 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "3000000000 5 1\n1 1 1\n", "3,000,000,000 rows.*2,147,483,647"),
        (BANNER + "5 5 999999999999\n1 1 1\n", "999,999,999,999 entries but has 1"),
        (BANNER + "5 5 1\n6 1 1\n", "line 4.*row is not from 1"),
        (BANNER + "5 5 1\n1 0 1\n", "line 4.*column is not from 1"),
        (BANNER + "5 -5 1\n", "line 3.*size"),
        (BANNER, "size"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "coordinate files of real"),
    ],
)
def test_bad_matrix_market_files(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


def parquet(folder, **columns):
    pyarrow.parquet.write_table(pa.table(columns), folder / "table", row_group_size=2)
    return folder / "table"


@pytest.mark.parametrize("ids", [pa.int16(), pa.uint64(), pa.float64(), pa.large_string()])
@pytest.mark.parametrize("values", [pa.float64(), pa.decimal128(3, 1), pa.string()])
def test_parquet_columns_of_any_type(tmp_path, ids, values):
    users, items, stars = zip(*ROWS, strict=True)
    path = parquet(
        tmp_path,
        tags=[["a"]] * 4,
        rating=pa.array([Decimal(str(star)) for star in stars]).cast(values),
        movieId=pa.array(map(str, items)).dictionary_encode(),
        userId=pa.array(users).cast(ids),
        date=[date(1970, 1, 2)] * 4,
    )
    ratings = read_ratings(path)
    assert (rows(ratings), ratings.times.tolist()) == (ROWS, [86400] * 4)


def test_parquet_nulls_and_damage(tmp_path):
    path = parquet(tmp_path, user=["07", None, "b"], item=[1, 2, 3], rating=[1, 2, None])
    with pytest.raises(DataError, match=r"row 2.*user id is empty"):
        read_ratings(path)
    with pytest.warns(DataWarning):
        assert rows(read_ratings(path, bad_lines="skip")) == [("07", 1, 1)]
    with pytest.raises(DataError, match="truncated"):
        read(tmp_path, path.read_bytes()[:-20])


@pytest.mark.parametrize("names", [["all"], ["combined_data_{}.txt"] * 2, ["mv_000000{}.txt"] * 3])
@pytest.mark.parametrize("block_bytes", [7, 1000])
def test_netflix_as_a_file_or_a_folder(tmp_path, monkeypatch, names, block_bytes):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_bytes)
    for n, movies in enumerate(np.array_split(MOVIES, len(names))):
        write(tmp_path / names[n].format(n + 1), "".join(movies))
    write(tmp_path / "README", "not ratings")
    ratings = read_ratings(tmp_path)
    assert (rows(ratings), ratings.table.report.format) == (MOVIE_ROWS, "netflix")
    assert ratings.times.tolist() == [86400, 2 * 86400, 3 * 86400]


def test_a_bad_netflix_line_has_its_number(tmp_path):
    with pytest.raises(DataError, match=r"line 7 \('2,five,1970-01-04'\)"):
        read(tmp_path, "".join(MOVIES) + "2,five,1970-01-04\n")
    with pytest.raises(DataError, match=r"line 1.*no movie"):
        read(tmp_path, "1,4,1970-01-02\n" + MOVIES[0], format="netflix")


@pytest.mark.parametrize(
    "probe", ["20:\n1\n10:\n2\n", "20:\r\n1,2006-01-01\r\n10:\r\n2,2006-01-01"]
)
def test_probe_and_qualifying_files(tmp_path, probe):
    users, items = pairs = read_pairs(write(tmp_path / "probe.txt", probe))
    assert (users.tolist(), items.tolist()) == ([1, 2], [20, 10])
    assert not read_ratings(tmp_path / "probe.txt").table.has_values
    train, test = read(tmp_path, "".join(MOVIES)).hold_out(pairs)
    assert (rows(train), rows(test)) == (MOVIE_ROWS[:1], MOVIE_ROWS[1:])


@pytest.mark.parametrize(
    "content",
    [
        "1|Up|01-Jan-2009||http://x|0|1\n2|Léon, The; Pro|01-Jan-1994||http://y|1|0\n",
        "1::Up::Comedy|Drama\n2::Léon, The; Pro::Crime\n",
        'movieId,title,genres\n1,Up,Comedy|Drama\n2,"Léon, The; Pro",Crime\n',
        "1,2009,Up\n2,NULL,Léon, The; Pro\n",
        "1,Up\n2,Léon, The; Pro\n",
        "Title\tYear\tItem ID\nUp\t2009\t1\nLéon, The; Pro\t1994\t2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_titles(tmp_path, content, encoding):
    path = write(tmp_path / "titles", content.encode(encoding))
    assert read_titles(path) == {1: "Up", 2: "Léon, The; Pro"}


def test_title_ids_stay_as_written(tmp_path):
    assert read_titles(write(tmp_path / "a", "007::Bond\n7::Seven\n")) == {
        "007": "Bond",
        "7": "Seven",
    }
    with pytest.raises(DataError, match="no titles"):
        read_titles(write(tmp_path / "a", "just words\n"))
