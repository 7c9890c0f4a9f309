"""Ratings from files."""

from torchls._storage import StrPath
from torchls.data._ids import integers_if_plain
from torchls.data._prepared import PreparedRatings, write_prepared
from torchls.data._prepared_file import is_prepared
from torchls.data._ratings import Ratings


def read_ratings(path: StrPath) -> Ratings:
    """Read user, item, rating and time from a CSV, TSV or MovieLens file."""
    if is_prepared(path):
        return PreparedRatings(path)
    import pyarrow as pa
    import pyarrow.csv

    with open(path, "rb") as file:
        text = file.read().replace(b"::", b"\t")
    first = text[: text.find(b"\n")].decode()
    delimiter = "\t" if "\t" in first else ","
    names = [str(position) for position in range(first.count(delimiter) + 1)]
    table = pyarrow.csv.read_csv(
        pa.py_buffer(text),
        pyarrow.csv.ReadOptions(column_names=names, skip_rows=int("user" in first.lower())),
        pyarrow.csv.ParseOptions(delimiter=delimiter),
        pyarrow.csv.ConvertOptions(column_types={"0": "string", "1": "string", "2": "float32"}),
    )
    users, items, *rest = (column.to_numpy() for column in table.columns)
    times = rest[1] if len(rest) > 1 else None
    return Ratings(integers_if_plain(users), integers_if_plain(items), *rest[:1], times=times)


def prepare(source: StrPath | Ratings, path: StrPath) -> Ratings:
    """Write ratings in the prepared form, and open them."""
    write_prepared(source if isinstance(source, Ratings) else read_ratings(source), path)
    return PreparedRatings(path)
