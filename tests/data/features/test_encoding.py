import datetime
import json

import numpy as np
import pandas as pd
import pytest
import torch

from torchls.data import Ids
from torchls.data.internal import Encoding, read_features
from torchls.errors import DataError, InputError, ShapeError

N = 300
RANDOM = np.random.default_rng(0)
NUMBERS = RANDOM.lognormal(size=N)
GENRES = [
    list(RANDOM.choice(["Drama", "Sci-Fi", "War", "Crime", "Noir"], 1 + n % 3, replace=False))
    for n in range(N)
]


def encoded(cells, name="x", like=None):
    features = read_features("features", {"id": list(range(len(cells))), name: cells})
    encoding = like or Encoding.learned(features)
    matrix = encoding.encode(features)
    return encoding, matrix.times(torch.eye(encoding.width))


def reading(cells, name="x"):
    table = {"id": list(range(N)), "other": NUMBERS, name: cells}
    return Encoding.learned(read_features("features", table)).readings()[name]


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("budget", NUMBERS, "number"),
        (
            "budget",
            [None if n % 4 == 0 else x for n, x in enumerate(NUMBERS)],
            "number, 25.0% missing",
        ),
        ("year", ["unknown", *map(str, range(N - 1))], "number, 0.3% missing"),
        ("runtime", [f"{n} min" for n in range(N)], "number in min"),
        ("seen", [n % 2 == 0 for n in range(N)], "number"),
        ("day", [datetime.date(2000, 1, 1 + n % 28) for n in range(N)], "date"),
        ("day", [f"{1 + n % 28:02}-Jan-1995" for n in range(N)], "date"),
        ("city", ["New York", "Rome", "San Jose"] * 100, "category of 3 labels"),
        ("city", pd.Categorical(["a", "b", None] * 100), "category of 2 labels"),
        ("shop_id", [n % 7 for n in range(N)], "category of 7 labels"),
        ("x", [f"{n % 50:05}" for n in range(N)], "category of 50 labels"),
        ("genres", GENRES, "list of 5 labels"),
        *[
            ("genres", [mark.join(each) for each in GENRES], "list of 5 labels")
            for mark in ("|", ", ", ";", " ", "/")
        ],
        ("genres", [str(list(map(str, each))) for each in GENRES], "list of 5 labels"),
        ("vector", RANDOM.normal(size=(N, 4)).tolist(), "embedding of 4 numbers"),
        ("title", [f"Part {n % 20} {n // 20}" for n in range(N)], "ignored"),
        (
            "1",
            [
                f"Film {n}, The ({1990 + n % 9})" if n % 5 == 0 else f"Film {n} (1999)"
                for n in range(N)
            ],
            "ignored",
        ),
        ("imdbId", list(range(N)), "ignored"),
        ("x", [3] * N, "ignored: it does not vary"),
        ("x", ["a"] * N, "ignored: it does not vary"),
        ("x", [None] * N, "ignored: it is empty"),
    ],
)
def test_columns_are_recognized(name, cells, expected):
    found = reading(cells, name)
    assert found == expected or (
        expected.startswith(("list", "ignored")) and found.startswith(expected)
    )


@pytest.mark.parametrize(
    "spell",
    [
        lambda x: 1e-30 * x,
        lambda x: 1e200 * x,
        lambda x: x + 1e9,
        "${:,.2f}".format,
        lambda x: f"{x:.2f}".replace(".", ","),
    ],
)
def test_a_number_s_unit_and_spelling_do_not_matter(spell):
    numbers = (1000 * NUMBERS).round(2).tolist()
    torch.testing.assert_close(
        encoded(list(map(spell, numbers)))[1], encoded(numbers)[1], rtol=0, atol=1e-4
    )


def test_numbers_are_standardized_and_an_outlier_is_held_back():
    numbers = RANDOM.uniform(5, 9, N)
    encoding, matrix = encoded(numbers)
    np.testing.assert_allclose(matrix[:, 0], (numbers - numbers.mean()) / numbers.std(), atol=1e-5)
    np.testing.assert_allclose(matrix.mean(0), 0, atol=1e-5)
    assert encoded([1e30, None, np.inf], like=encoding)[1][:, 0].tolist() == [4, 0, 0]


def test_later_rows_are_encoded_by_the_stored_rules():
    encoding, matrix = encoded(["|".join(each) for each in GENRES])
    stored = Encoding(json.loads(json.dumps(encoding.rules)))
    later = encoded(["|".join([*GENRES[4][::-1], "Opera"]), "Opera", None], like=stored)[1]
    torch.testing.assert_close(later, torch.stack([matrix[4], torch.zeros(5), torch.zeros(5)]))


def test_many_labels_stay_sparse_and_many_numbers_count_as_one_embedding():
    table = {"id": range(N), "author": [f"a{n // 2}" for n in range(N)]}
    table |= {f"e{n}": RANDOM.normal(size=N) for n in range(20)}
    features = read_features("features", pd.DataFrame(table))
    matrix = Encoding.learned(features).encode(features)
    assert np.bincount(matrix.groups).tolist() == [150, 20]
    assert matrix.dense.square().sum(1).mean() == pytest.approx(1, rel=0.01)
    assert len(matrix.sparse.columns) == N


def test_a_file_reads_as_its_frame_does(tmp_path):
    frame = pd.DataFrame(
        {"movieId": range(N), "title": [f"A, {n}" for n in range(N)], "cost": NUMBERS}
    )
    frame = frame.assign(genres=["|".join(each) for each in GENRES])
    frame.loc[3, ["cost", "genres"]] = None
    frame.to_csv(tmp_path / "movies.csv", index=False)
    both = [read_features("features", source) for source in (frame, tmp_path / "movies.csv")]
    assert both[0].ids == both[1].ids
    torch.testing.assert_close(*(Encoding.learned(each).encode(each).dense for each in both))


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        ({"id": [1, 1], "x": [1, 2]}, DataError, "2 rows for the id 1"),
        ({"id": [1, 2], "title": ["a", "b"]}, DataError, "no column to learn from"),
        ({"id": [1, 2]}, DataError, "only ids"),
        (torch.ones(2, 3), InputError, r"\(ids, embeddings\)"),
        (([1, 2], torch.ones(3, 2)), ShapeError, "one row for each id"),
        (([1, 2], [[1.0], [np.inf]]), DataError, "finite"),
    ],
)
def test_bad_features_are_refused(source, error, message):
    with pytest.raises(error, match=message):
        Encoding.learned(read_features("features", source))


def test_ids_that_lost_their_leading_zeros_are_noticed():
    features = read_features("features", {"id": [7, 100], "x": [1, 2]})
    with pytest.raises(DataError, match="leading zeros"):
        features.require_overlap(Ids(["007", "100"]), torch.tensor([True, True]))
