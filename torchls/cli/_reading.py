"""The options of `read_ratings` as flags, and the files that commands read with them."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli._options import DEVICE, THREADS, Option, given, path

if TYPE_CHECKING:
    from torchls import MatrixFactorization, Ratings

RATINGS_HELP = "a file, several files, a folder, - for standard input, or a data set's name"

_FORMATS = ["auto", "delimited", "wide", "netflix", "matrix-market", "parquet"]
_REPEATS = ["auto", "last", "first", "mean", "sum", "keep", "error"]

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
    Option("missing", str, "the mark that stands for no rating", "MARK"),
    Option("empty", str, "what to do with an empty rating", choices=["skip", "error"]),
    Option("repeats", str, "what to do with a repeated pair", choices=_REPEATS),
    Option("bad_lines", str, "what to do with a bad line", choices=["error", "skip"]),
)

TITLES = Option("titles", path, "a file of item ids and titles, to show beside the ids", "FILE")
MODEL_OPTIONS = (DEVICE, THREADS)


def read(source: str | list[str], args: argparse.Namespace) -> "Ratings":
    from torchls.data import read_ratings

    return read_ratings(source, **given(args, RATING_OPTIONS))


def read_titles(file: str | None) -> dict[str, str] | None:
    """Titles by the text of their item's id."""
    from torchls import data

    return None if file is None else {str(i): title for i, title in data.read_titles(file).items()}


def load_model(args: argparse.Namespace) -> "MatrixFactorization":
    from torchls import load
    from torchls.kernels import choose

    use_threads(args)
    _, device = choose("torch", args.device)
    return load(args.model, device=device)


def use_threads(args: argparse.Namespace) -> None:
    import torch

    if args.threads is not None:
        torch.set_num_threads(args.threads)


def counts(ratings: "Ratings") -> dict[str, int]:
    return {"ratings": len(ratings), "users": ratings.num_users, "items": ratings.num_items}


def describe(ratings: "Ratings") -> str:
    return ", ".join(f"{count:,} {what}" for what, count in counts(ratings).items())
