"""The public readers: of ratings, of pairs and of titles."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchls._core.storage import StrPath
from torchls.data._converting.options import Column, Options
from torchls.data._ids import RawId, raw_ids
from torchls.data._preparing.array_file import is_prepared
from torchls.data._preparing.prepared import PreparedRatings
from torchls.data._ratings import Ratings

Paths = StrPath | Sequence[StrPath]


def read_ratings(
    path: Paths,
    user: Column | None = None,
    item: Column | None = None,
    value: Column | None = None,
    *,
    time: Column | None = None,
    format: str = "auto",
    delimiter: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str = "auto",
    date_order: str = "auto",
    missing: str | float | None = None,
    empty: str = "skip",
    repeats: str = "auto",
    bad_lines: str = "error",
    weight: Column | None = None,
    events: Mapping[Any, float] | str | None = None,
    time_unit: str = "auto",
) -> Ratings:
    """Read ratings in file order. The content tells how; the options settle what it cannot.

    Ids stay as written: a column becomes integers only if that loses nothing. Values are float32.
    Whatever is dropped or merged is reported by a `DataWarning`. A line may have up to 8 MiB.
    Options that do not apply to a format are ignored, and so are all for a prepared file.

    Args:
        path: a file (also gzip, bzip2, xz or zip), "archive.zip/member", "book.xlsx/sheet", a
            folder, a pattern with `*`, a list of these, "-" for standard input, a file that
            `prepare` wrote, or a data set to download:
            "movielens-100k", "-1m", "-10m", "-20m", "-25m" or "-32m".
        user: its column, by name or by position from 0. By default columns are found by their
            usual names or, with no header, taken as user, item, value, time.
        item: likewise.
        value: likewise. With "none", or no such column, each row counts as 1.
        time: likewise, or "none". Once it is named, a time that cannot be read makes a bad line;
            otherwise the ratings come without times.
        format: "delimited", "wide" (a row for each user, a column for each item), "lists" (a
            user and then all their items on each line), "json", "netflix", "matrix-market" or
            "parquet".
        delimiter: any text, "tab", or " " for runs of blanks.
        header: whether a line names the columns.
        encoding: by default a byte-order mark's, else UTF-8, else Windows-1252.
        decimal: "." or ",". The other one may then group thousands.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        missing: a mark for no rating, such as 0 or 99, beside an empty cell, NA, null and ?.
        empty: "skip" rows with no rating, or "error".
        repeats: for a pair with several rows, the "latest" by time, the "last" or "first" in the
            file, their "mean" or "sum", "keep" all, or "error". "auto" is "sum" for counts,
            quantities and rows with no values, and otherwise "latest", or "last" without times.
        bad_lines: "error", which gives the line's number and text, or "skip".
        weight: the column that says how much each rating counts. It is read only if it is named.
        events: a value for each kind of event, as `{"view": 1, "cart": 3}` or "view=1,cart=3".
            Their column is found by its name or its content, or is `value`. Events add up.
        time_unit: what a time that is a number counts: "s", "ms", "us" or "ns" since 1970, or the
            days of a "spreadsheet". By default its size tells.

    Raises:
        DataError: the content is bad or ambiguous. The message names the option that settles it.
    """
    options = {name: option for name, option in locals().items() if name != "path"}
    return read(path, Options(**options))


def read_pairs(
    path: Paths, user: Column | None = None, item: Column | None = None, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The (users, items) of a file as two arrays `[n]` of raw ids, in file order, repeats and all.

    It takes what `read_ratings` takes, such as the Netflix probe and qualifying files, but does
    not look at values or times. The result suits `model.predict(*pairs)` and `Ratings.hold_out`.
    """
    return read_timed_pairs(path, False, user=user, item=item, **options)[:2]


def read_timed_pairs(
    path: Paths, with_times: bool, **options: Any
) -> tuple[np.ndarray, np.ndarray, Tensor | None]:
    """As `read_pairs`, and the times if they are wanted and there."""
    ratings = read(path, Options(pairs_only=True, keeps_times=with_times, **options))
    users, items = raw_ids(ratings.user_ids), raw_ids(ratings.item_ids)
    return users[ratings.user_rows.numpy()], items[ratings.item_rows.numpy()], ratings.times


def read_titles(path: Paths, *, encoding: str | None = None) -> dict[RawId, str]:
    """Titles by item id. The keys are integers if all ids are plain integers, else strings.

    It reads MovieLens's u.item, movies.dat and movies.csv (or their folder, archive or data set's
    name), Netflix's movie_titles.csv, and any delimited file whose first columns are id and title
    or whose header names them. Lines with no title are passed over.
    """
    from torchls.data._reading.formats import titles

    return titles.read(path, Options(encoding=encoding).encoding)


def as_table(source: Any, encoding: str | None = None) -> Any:
    """A file or frame with ids in its first column, as a pyarrow table. See `tables.read_table`."""
    from torchls.data._reading.tables import read_table

    return read_table(source, Options(encoding=encoding).encoding)


def read(path: Any, options: Options, collector: Any = None) -> Ratings:
    if isinstance(path, list | tuple) and len(path) == 1:
        path = path[0]
    if isinstance(path, str | os.PathLike) and is_prepared(file := os.path.expanduser(path)):
        return PreparedRatings(file)
    from torchls.data._reading import pipeline

    return pipeline.read(path, options, collector)
