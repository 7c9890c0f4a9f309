import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tests.data.files import write
from torchls.data._reading.functions import as_table
from torchls.errors import DataError

IDS, TITLES, GENRES = [1, 20], ["Léon, the (1994)", "Up"], ["Crime|Drama", None]
FILM = {"movieId": IDS, "title": TITLES, "genres": GENRES}
FRAME = pd.DataFrame(FILM)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (FRAME.to_csv(index=False), list(FILM)),
        (FRAME.to_csv(index=False, sep=";").encode("utf-16"), list(FILM)),
        (FRAME.to_parquet(), list(FILM)),
        (FRAME.set_index("movieId").to_parquet(), list(FILM)),
        ("1::Léon, the (1994)::Crime|Drama\n20::Up::\n".encode("latin-1"), ["0", "1", "2"]),
        (FRAME.to_csv(index=False, sep="\t", header=["a:token", "b", "c"]), ["a:token", "b", "c"]),
    ],
    ids=range(6),
)
def test_files(tmp_path, content, names):
    table = as_table(write(tmp_path / "table", content))
    assert table.to_pydict() == dict(zip(names, FILM.values(), strict=True))


@pytest.mark.parametrize(
    "frame",
    [
        FILM,
        FRAME,
        pa.table(FILM),
        FRAME.set_index("movieId"),
        FRAME.set_index("movieId", drop=False),
        FRAME.set_axis([7, 3]),
        FRAME.set_index("movieId").rename_axis(None),
    ],
)
def test_frames(frame):
    assert list(as_table(frame).to_pydict().values()) == list(FILM.values())


def test_ids_are_spelled_as_in_ratings(tmp_path):
    table = as_table(write(tmp_path / "table", "0104257|24|M\n1234|53|F\n"))
    assert table.column(0).to_pylist() == ["0104257", "1234"]


def test_mixed_objects_become_text():
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [1.5, "n", np.nan], "y": [["a", "b"], "c", None]})
    assert as_table(frame).drop_columns("id").to_pydict() == {
        "x": ["1.5", "n", None],
        "y": ["a|b", "c", None],
    }


def test_a_bad_line_is_named(tmp_path):
    with pytest.raises(DataError, match="line 4"):
        as_table(write(tmp_path / "table", "id,a,b\n1,2,3\n2,3,4\n3,4\n"))
