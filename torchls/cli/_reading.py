"""The options of `read_ratings` as flags, and the files that commands read with them."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli._options import Option, add_group, given

if TYPE_CHECKING:
    from torchls import Ratings

RATINGS_HELP = "a file, several files, a folder, - for standard input, or a data set's name"

_FORMATS = ["auto", "delimited", "wide", "netflix", "matrix-market", "parquet", "json", "lists"]
_UNITS = ["auto", "s", "ms", "us", "ns", "spreadsheet"]
_REPEATS = ["auto", "latest", "last", "first", "mean", "sum", "keep", "error"]

RATING_OPTIONS = (
    Option("user", str, "the user column: its name, or its position from 0", "COLUMN"),
    Option("item", str, "the item column", "COLUMN"),
    Option("value", str, "the rating column, or none", "COLUMN"),
    Option("time", str, "the time column, or none", "COLUMN"),
    Option("format", str, "default: told from the content", choices=_FORMATS),
    Option("delimiter", str, "what separates cells, such as ';', tab or space", "TEXT"),
    Option("header", bool, "whether a line names the columns"),
    Option("encoding", str, "such as utf-8, utf-16 or cp1252", "NAME"),
    Option("decimal", str, "the decimal mark", "MARK", choices=["auto", ".", ","]),
    Option("date_order", str, "how to read 01/02/2003", choices=["auto", "dmy", "mdy"]),
    Option("missing", str, "the placeholder that stands for no rating", "MARK"),
    Option("empty", str, "what to do with an empty rating", choices=["skip", "error"]),
    Option("repeats", str, "what to do with a repeated pair", choices=_REPEATS),
    Option("bad_lines", str, "what to do with a bad line", choices=["error", "skip"]),
    Option("weight", str, "the column that says how much each rating counts", "COLUMN"),
    Option("events", str, "a value for each kind of event, as view=1,cart=3", "KIND=N,..."),
    Option("time_unit", str, "what a time that is a number counts", choices=_UNITS),
)


def add_ratings(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument("ratings", nargs=nargs, metavar="RATINGS", help=RATINGS_HELP)
    add_group(parser, "reading files", RATING_OPTIONS)


def read(source: str | list[str], args: argparse.Namespace) -> "Ratings":
    from torchls.data import read_ratings

    return read_ratings(source, **given(args, RATING_OPTIONS))


def counts(ratings: "Ratings") -> dict[str, int]:
    return {"ratings": len(ratings), "users": ratings.num_users, "items": ratings.num_items}


def describe(ratings: "Ratings") -> str:
    return ", ".join(f"{count:,} {what}" for what, count in counts(ratings).items())
