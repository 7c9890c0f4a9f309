import json
import random
from datetime import UTC, datetime

import openpyxl
import pandas as pd
import pytest

from tests.data.files import CLEAN, ROWS, read, rows, write
from torchls.data import read_ratings, read_titles
from torchls.data._reading.text import blocks
from torchls.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.DataWarning")

FRAME = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
REVIEWS = [{"overall": r, "text": 'é "}],\n', "asin": i, "reviewerID": u} for u, i, r in ROWS]
LINES = "".join(json.dumps(review) + "\n" for review in REVIEWS)
JSON = {
    "lines": LINES,
    "blank lines": LINES.replace("}\n", "}\r\n\r\n"),
    "mixed types": LINES.replace("3.5", '"3.5"').replace(": 30", ": 30.0"),
    "comment": LINES + "// exported\n",
    "repr": "\n".join(map(repr, REVIEWS)),
    "array": json.dumps(REVIEWS, ensure_ascii=False),
    "indented UTF-16": json.dumps(REVIEWS, indent=4).encode("utf-16"),
    "indented records": "\n".join(json.dumps(review, indent=1) for review in REVIEWS),
    "wrapped": json.dumps({"data": REVIEWS}),
    "nested": json.dumps([{"user": {"id": u}, "item": {"id": i}, "stars": r} for u, i, r in ROWS]),
}


@pytest.mark.parametrize("block_bytes", [17, 1000])
@pytest.mark.parametrize("name", JSON)
def test_json_is_read_by_key(tmp_path, monkeypatch, name, block_bytes):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_bytes)
    ratings = read(tmp_path, JSON[name])
    assert (rows(ratings), ratings.table.report.format) == (ROWS, "json")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES + '{"asin": 1, "revi\n', "line 5.*no JSON record"),
        (LINES + '{"asin": 1, "overall": 2}\n', "line 5.*user id is empty"),
        (json.dumps([*REVIEWS, 7]), "record 5.*no JSON record"),
        (json.dumps(REVIEWS)[:-9], "record 4.*no valid JSON"),
        (json.dumps(REVIEWS)[:-1], "not closed"),
        (FRAME.to_json(), "orient='records'"),
        ("[[1, 2, 3]]", "no JSON record"),
        ("[]", "no ratings"),
    ],
    ids=range(8),
)
def test_bad_json_is_named(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)


BASKETS = [random.Random(user).sample(range(500), 1 + user % 9) for user in range(30)]


@pytest.mark.parametrize(
    "spell",
    [
        lambda user, items: " ".join(map(str, [user, *items])) + " ",
        lambda user, items: ",".join(map(str, [user, *items] + [""] * (9 - len(items)))),
        lambda user, items: f"{user}\t" + ",".join(map(str, items)),
        lambda user, items: f"{user}: " + " ".join(map(str, items)),
        lambda user, items: "user,items\n" * (user == 0) + f'{user},"{items}"',
        lambda user, items: " ".join(map(str, [len(items), *items])),
        lambda user, items: " ".join(map(str, [user, len(items), *items])),
    ],
)
def test_a_user_and_their_items_on_each_line(tmp_path, spell):
    ratings = read(tmp_path, "\n".join(spell(*basket) for basket in enumerate(BASKETS)))
    assert rows(ratings) == [(u, i, 1) for u, items in enumerate(BASKETS) for i in items]
    assert not ratings.table.has_values


def test_short_lists_are_in_doubt(tmp_path):
    with pytest.warns(DataWarning, match="format to 'lists'"):
        assert len(read(tmp_path, "ann,Star Wars,Up,Heat\nbob,Up\ncy,Up,Heat\n")) == 6
    with pytest.raises(DataError, match="format 'lists'"):
        read(tmp_path, "0 1 2 3\n1 4 5\n")
    assert len(read(tmp_path, "0 1 2 3\n1 4 5\n2\n", format="lists")) == 5


def test_reviews_with_loose_commas_are_no_lists(tmp_path):
    with pytest.raises(DataError, match="cells expected"):
        read(tmp_path, "".join(f"{n},7,5,fine{',so' * (n % 5)}\n" for n in range(20)))


def test_gowalla(public_data):
    ratings = read_ratings(public_data("gowalla") / "train.txt.gz")
    assert (len(ratings), ratings.num_users, ratings.num_items) == (810_128, 29_858, 40_981)


@pytest.mark.parametrize(
    ("line", "count", "doubt"),
    [
        ("B0000{n}AAAA,A1XXXXXXXXXXX{n},5.0,1005177600", 1, "look like item ids"),
        ("{m},user_{n},5", 1, "look like user ids"),
        ("{n},4,{m}", 20, "look like ratings"),
        ("1700000{m},{n},7", 20, "look like times"),
        ("{n},{m},7,5", 20, "look like row numbers"),
        ("1,{m},5", 2000, "2,000 items for only 1 users"),
    ],
)
def test_data_that_speaks_against_the_order_of_columns(tmp_path, line, count, doubt):
    content = "\n".join(line.format(n=n, m=n + 100) for n in range(count))
    with pytest.warns(DataWarning, match=f"{doubt}.*user and item"):
        read(tmp_path, content)
    assert len(read(tmp_path, content, user=0, item=1)) == count


@pytest.mark.parametrize(
    ("word", "encoding"), [("Иван", "cp1251"), ("Wałęsa", "cp1250"), ("東京", "shift_jis")]
)
def test_another_code_page_is_noticed(tmp_path, word, encoding):
    content = f"user,item,rating\n{word},x,5\n".encode(encoding)
    with pytest.warns(DataWarning, match="set encoding"):
        read(tmp_path, content)
    assert rows(read(tmp_path, content, encoding=encoding)) == [(word, "x", 5)]


def test_western_text_is_not_doubted(tmp_path):
    assert len(read(tmp_path, "João Conceição,Größe à l'été,5\n".encode("cp1252"))) == 1


@pytest.mark.parametrize(
    "line",
    [
        '"""{}""","""{}""","""{}"""',
        '{};"""{}""";{}',
        '"{};""{}"";""{}"""',
        '{},"\\"{}\\"",{}',
        '{},="{}",{}',
        '{},"=""{}""",{}',
    ],
)
def test_a_second_round_of_quotes_is_removed(tmp_path, line):
    table = [("user", "isbn", "rating"), (7, "0195153448", 5), (8, "034545104X", 0)]
    assert rows(read(tmp_path, "\n".join(line.format(*row) for row in table))) == table[1:]


@pytest.mark.parametrize(
    ("item", "message"),
    [('"""0195"""', 'quotes, such as "0195"'), ("#REF!", "error #REF!"), ("e\u0301", "spellings")],
)
def test_odd_ids_are_reported(tmp_path, item, message):
    with pytest.warns(DataWarning, match=message):
        read(tmp_path, f"{CLEAN}4,é,1\n4,{item},1\n")


def test_titles_lose_their_second_quotes_too(tmp_path):
    assert read_titles(write(tmp_path / "titles", '"""07""",Up\n')) == {"07": "Up"}


def test_parquet_in_partitions(tmp_path):
    frame = FRAME.assign(day=["1970-01-02", "1970-01-02", "1970-01-03", "1970-01-03"], hour=3)
    frame.to_parquet(tmp_path / "log", partition_cols=["day", "hour", "user"])
    write(tmp_path / "log/_SUCCESS", "")
    for source in (tmp_path / "log", tmp_path / "log/day=*"):
        ratings = read_ratings(source)
        assert (rows(ratings), ratings.times.tolist()) == (ROWS, [86400] * 2 + [172800] * 2)


def test_text_in_partitions_says_what_it_leaves_out(tmp_path):
    (tmp_path / "day=2024-01-09").mkdir()
    write(tmp_path / "day=2024-01-09/a.csv", CLEAN)
    with pytest.warns(DataWarning, match="day is not read"):
        assert rows(read_ratings(tmp_path)) == ROWS


def test_parquet_with_ids_in_a_range_index(tmp_path):
    FRAME[["item", "rating"]].set_axis(pd.RangeIndex(5, 9, name="user")).to_parquet(tmp_path / "p")
    assert read_ratings(tmp_path / "p").user_ids.tolist() == [5, 6, 7, 8]


def test_matrix_market_of_unsigned_integers(tmp_path):
    content = "%%MatrixMarket matrix coordinate unsigned-integer general\n2 2 1\n2 1 7\n"
    assert rows(read(tmp_path, content)) == [(2, 1, 7)]


def test_workbooks(tmp_path):
    book, moment = openpyxl.Workbook(), datetime(2024, 1, 9, 12, 30)
    sheet = book.create_sheet("March")
    for row in [["Our ratings"], [], ["user", "item", "rating", "date", "note"]]:
        sheet.append(row)
    sheet.append(['a "b"', 104257, 4.5, moment, "two\nlines"])
    sheet.append(["c,d", "x", 3.0, moment])
    sheet["B4"].number_format = "0000000"
    book.save(path := tmp_path / "book.xlsx")
    ratings = read_ratings(path)
    assert rows(ratings) == [('a "b"', "0104257", 4.5), ("c,d", "x", 3)]
    assert ratings.times.tolist() == [moment.replace(tzinfo=UTC).timestamp()] * 2

    book.create_sheet("April").append([1, 2, 3, 45300])
    book.save(path)
    assert len(read_ratings(path)) == 2
    assert read_ratings(path / "April").times.tolist() == [1704758400]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(DataError, match="March, March Copy; name the one"):
        read_ratings(path)


def test_a_point_that_may_group_thousands(tmp_path):
    with pytest.warns(DataWarning, match=r"1\.234 is read as.*decimal"):
        read(tmp_path, content := "user,item,plays\n1,2,6\n1,3,1.234\n")
    assert read(tmp_path, content, decimal=",").values.tolist() == [6, 1234]


@pytest.mark.parametrize("name", ["lines", "array"])
def test_json_below_a_comment(tmp_path, name):
    assert rows(read(tmp_path, "// exported\n" + JSON[name])) == ROWS
