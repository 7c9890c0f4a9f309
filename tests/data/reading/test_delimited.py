"""An ordinary delimited file reads like a clean one, or the error says what to do."""

import numpy as np
import pytest

from tests.data.files import BODY, CLEAN, ROWS, read, rows, write
from torchls.data import read_pairs, read_ratings
from torchls.data._reading.text import blocks
from torchls.errors import DataError, DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::torchls.errors.DataWarning")


def each_line(template, content=CLEAN):
    lines = (line.split(",") for line in content.splitlines())
    return "".join(template.format(*cells, n=n) + "\n" for n, cells in enumerate(lines))


SAME_AS_CLEAN = {
    "clean": CLEAN,
    "no header": BODY,
    "no final line feed": CLEAN.strip(),
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in ["\t", ";", "|", " ", "::", " \t "]},
    **{f"no header, {d!r}": BODY.replace(",", d) for d in ["\t", ";", "|", " ", "::", "   "]},
    **{f"ending {end!r}": CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n"]},
    **{e: CLEAN.encode(e) for e in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    "mark and no header": BODY.encode("utf-8-sig"),
    "DOS end mark": CLEAN + "\x1a",
    "empty rows": "\n  \n" + CLEAN.replace("\n2", "\n,,\n \n2") + ",,\n",
    "title": "Ratings by user and item, May 2020\n\n" + CLEAN,
    "padded title": "Ratings,,\nExported,2020,\n,,\n" + CLEAN,
    "title and no header": "My ratings of 2020\n" + BODY,
    "comments": "# one, two, 3\n% more\n" + CLEAN + "# the end\n",
    "comments and no header": "# exported in May, by me, 2020\n" + BODY,
    "header as a comment": "# " + each_line("{2} {0} {1}").replace("rating", "Rating"),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": each_line(" {} ,\t{}\N{NO-BREAK SPACE}, {} "),
    "quotes": each_line('"{}","{}","{}"'),
    "quotes and spaces": each_line('"{}", "{}" , "{}"'),
    "trailing delimiter": each_line("{},{},{},"),
    "trailing delimiter, no header": each_line("{},{},{},", BODY),
    "trailing delimiter in rows": "user,item,rating\n" + each_line("{},{},{},", BODY),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("3.5", '"3,5"'),
    "other order": each_line("{2},{1},{0}"),
    "extra columns": each_line("x{n},{0},a|b,{1},{2},7"),
    "index of pandas": each_line("{n},{0},{1},{2}")[1:],
    "unusual names": "who,what,mark\n" + BODY,
    "one unusual name": "who,movie,rating\n" + BODY,
    "repeated header": CLEAN.replace("2,10", "user,item,rating\n2,10"),
    "review over lines": each_line("{},{},{},ok").replace("5,ok", '5,"a, ""b""\n\nc, d"'),
    "genres, no header": each_line("{},{},{},Drama|War", BODY),
    **{
        names: names + "\n" + BODY
        for names in [
            "userId,movieId,rating",
            "User-ID,ISBN,Book-Rating",
            "user_id:token,item_id:token,rating:float",
            "userID,artistID,weight",
            "USER ID,Product ID,My Rating (1-5)",
        ]
    },
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_reads_like_the_clean_file(tmp_path, name):
    assert rows(read(tmp_path, SAME_AS_CLEAN[name])) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_accents(tmp_path, encoding):
    ratings = read(tmp_path, "user,item,rating\nZoë,€uro,4\n".encode(encoding))
    assert rows(ratings) == [("Zoë", "€uro", 4)]
    assert ratings.table.report.encoding == encoding.removesuffix("-sig")


@pytest.mark.parametrize(
    "odd",
    [
        "0104257",
        "034545104X",
        "NA",
        "null",
        "nan",
        "+7",
        "-0",
        "0x1F",
        "1e3",
        "7.0",
        "#1",
        "9" * 19,
    ],
)
def test_ids_stay_as_written(tmp_path, monkeypatch, odd):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 600)
    ids = [*map(str, range(104_000, 104_300)), odd]
    ratings = read(tmp_path, "".join(f"{one},{one},3\n" for one in ids))
    assert rows(ratings) == [(one, one, 3) for one in ids]
    assert ratings.user_ids.rows(104_257) >= 0


def test_long_and_negative_integers_stay_integers(tmp_path):
    expected = [(2**63 - 1, -5, 1), (2**53 + 1, 0, 2)]
    assert rows(read(tmp_path, "".join(f"{u},{i},{r}\n" for u, i, r in expected))) == expected


@pytest.mark.parametrize(
    ("written", "meant"),
    [('"ab', '"ab'), ('ab"', 'ab"'), ('"a\\"b"', 'a"b'), ('"a""b"', 'a"b'), ('"a" b', '"a" b')],
)
@pytest.mark.parametrize("delimiter", [",", "::"])
def test_an_odd_quote_swallows_no_line(tmp_path, written, meant, delimiter):
    content = f'user,item,rating\n1,{written},4\n2,x,3\n3,y",2\n'.replace(",", delimiter)
    assert rows(read(tmp_path, content)) == [(1, meant, 4), (2, "x", 3), (3, 'y"', 2)]


def test_stray_quotes_in_reviews_join_no_ratings(tmp_path):
    assert len(read(tmp_path, 'user,item,rating,review\n1,2,3,"good\n4,5,1,bad"\n')) == 2


@pytest.mark.parametrize("line", ["7,8", "7,8,3,5", "7,8,good", ",8,3", "7,8,inf", "7,8,1e39", "7"])
@pytest.mark.parametrize(
    ("template", "number"), [(CLEAN + "\n{}\n", 7), ("{}\n" + BODY, 1)], ids=["last", "first"]
)
def test_a_bad_line_is_named_or_skipped(tmp_path, line, template, number):
    with pytest.raises(DataError, match=f"line {number} \\('{line}'\\).*bad_lines"):
        read(tmp_path, template.format(line))
    with pytest.warns(DataWarning, match="1 bad line") as caught:
        ratings = read(tmp_path, template.format(line), bad_lines="skip")
    assert (rows(ratings), ratings.num_users, ratings.table.report.skipped) == (ROWS, 3, 1)
    assert caught[0].filename.endswith("files.py")


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "null", "?"])
def test_empty_ratings(tmp_path, mark):
    with pytest.warns(DataWarning, match="1 empty rating, first .*line 6"):
        ratings = read(tmp_path, f"{CLEAN}7,8,{mark}\n")
    assert (rows(ratings), ratings.num_items, ratings.table.report.empty) == (ROWS, 3, 1)
    with pytest.raises(DataError, match=r"line 6.*empty"):
        read(tmp_path, f"{CLEAN}7,8,{mark}\n", empty="error")


@pytest.mark.parametrize(
    ("repeats", "values"),
    [
        ("auto", [3, 6]),
        ("last", [3, 6]),
        ("first", [1, 3]),
        ("mean", [3, 3]),
        ("sum", [3, 9]),
        ("keep", [1, 2, 3, 6]),
    ],
)
def test_repeated_pairs(tmp_path, repeats, values):
    with pytest.warns(DataWarning, match="2 repeated pairs, first user 5 with item 'a'"):
        ratings = read(tmp_path, "5,a,1\n5,a,2\n4,a,3\n5,a,6\n", repeats=repeats)
    assert (ratings.values.tolist(), ratings.table.report.repeated) == (values, 2)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1,a\n2,b\n1,a\n", {}),
        ("user,item,event\n1,a,x\n2,b,x\n1,a,y\n", {}),
        ("1,a,1600000000\n2,b,1600000001\n1,a,1600000002\n", {}),
        ("1,a,5\n2,b,5\n1,a,5\n", {"value": "none"}),
    ],
)
def test_rows_with_no_value_count_as_one(tmp_path, content, options):
    with pytest.warns(DataWarning, match="added up"):
        ratings = read(tmp_path, content, **options)
    assert rows(ratings) == [(2, "b", 1), (1, "a", 2)]
    assert not ratings.table.has_values and not ratings.split(0.5)[0].table.has_values


@pytest.mark.parametrize(
    ("content", "option", "setting", "first"),
    [
        ("a,b,c,d\n1,2,3,4\n", "user", {"user": "B", "item": 0, "value": "3"}, (2, 1, 4)),
        ("user,item,age\n1,2,3\n", "value", {"value": "age"}, (1, 2, 3)),
        ("user,item,rating,rating\n1,2,3,4\n", "value", {"value": 3}, (1, 2, 4)),
        ("1\t2\t1,234\n", "decimal", {"decimal": "."}, (1, 2, 1234)),
        ("1;2;1.234.567\n", "decimal", {"decimal": ","}, (1, 2, 1234567)),
        ("1~2~3\n", "delimiter", {"delimiter": "~"}, (1, 2, 3)),
        ("1,2,3\n1,2,4\n", "repeats", None, None),
        ("1,2,x,4\n5,6,y,3\n", "value", {"value": 3}, (1, 2, 4)),
        ("1,2,3,4,5,1,2,3\n", "wide", {"format": "wide"}, (0, 0, 1)),
        ("é,a,1\n".encode() + b"\xe9,b,2\n", "encoding", {"encoding": "latin-1"}, ("Ã©", "a", 1)),
    ],
)
def test_the_error_names_the_option_that_settles_it(tmp_path, content, option, setting, first):
    with pytest.raises(DataError, match=option):
        read(tmp_path, content, repeats="error")
    if setting:
        assert rows(read(tmp_path, content, **setting))[0] == first


def test_header_can_be_forced_either_way(tmp_path):
    assert rows(read(tmp_path, "0,1,2\n" + BODY, header=True)) == ROWS
    assert len(read(tmp_path, "user,item\nann,tea\n", header=False)) == 2


@pytest.mark.parametrize("content", ["", " \n\n", "user,item,rating\n", "1,2,\n", "# only this\n"])
def test_a_file_with_no_ratings_is_refused(tmp_path, content):
    with pytest.raises(DataError, match=r"no ratings|ratings file"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "options",
    [{"repeats": "max"}, {"encoding": "hex"}, {"delimiter": ""}, {"user": 1.5}, {"header": "yes"}],
)
def test_bad_options_are_refused(tmp_path, options):
    with pytest.raises(InputError, match=f"{next(iter(options))} must be"):
        read(tmp_path, CLEAN, **options)


def test_a_line_past_the_limit_is_refused(tmp_path):
    with pytest.raises(DataError, match=f"line 6 .*{blocks.MAX_LINE_BYTES:,} bytes"):
        read(tmp_path, CLEAN + "x" * blocks.MAX_LINE_BYTES + ",1,1\n")


def test_pairs_keep_order_repeats_and_rows_with_no_rating(tmp_path):
    users, items = read_pairs(write(tmp_path / "a", "item,user,rating\n07,2,\nb,1,x\n07,2,1\n"))
    assert (users.tolist(), items.tolist()) == ([2, 1, 2], ["07", "b", "07"])


def test_movietweetings_matches_a_plain_parse(public_data):
    path = public_data("movietweetings") / "ratings.dat"
    lines = [line.split("::") for line in path.read_text().splitlines()]
    ratings = read_ratings(path)
    assert rows(ratings) == [(int(user), item, float(value)) for user, item, value, _ in lines]
    assert np.array_equal(ratings.times, [int(line[3]) for line in lines])


def test_a_first_row_with_no_user_is_not_taken_for_a_header(tmp_path):
    with pytest.raises(DataError, match=r"line 1.*user id is empty"):
        read(tmp_path, ",242,3,881250949\n186,302,3,891717742\n")


def test_ids_written_as_floats_are_kept_and_reported(tmp_path):
    with pytest.warns(DataWarning, match="user ids .* look like floats"):
        assert rows(read(tmp_path, "1.0,2,3\n")) == [("1.0", 2, 3)]


@pytest.mark.parametrize("written", ["1,234.5", "1.234,5", "1 234,5", "1'234.5", "1.2345e3"])
def test_grouped_digits(tmp_path, written):
    assert rows(read(tmp_path, f"user;item;plays\n1;2;{written}\n")) == [(1, 2, 1234.5)]
