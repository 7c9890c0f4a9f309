"""The ratings that `train` and `tune` work on: a file's, or built-in synthetic ones."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli._options import Option, add_group, count, given
from torchls.cli._output import Console
from torchls.cli._reading import RATING_OPTIONS, RATINGS_HELP, add_ratings, describe, read

if TYPE_CHECKING:
    from torchls import Ratings

_USERS, _ITEMS, _RATINGS_PER_USER = 2_000, 1_000, 50

_SYNTHETIC = (
    Option("synthetic_users", count, f"default: {_USERS}, or to suit --synthetic-ratings"),
    Option("synthetic_items", count, f"default: {_ITEMS}"),
    Option("synthetic_ratings", count, f"default: {_RATINGS_PER_USER} for each user"),
)
_RATINGS = Option("ratings", str, RATINGS_HELP, "RATINGS")

SOURCE_OPTIONS = (_RATINGS, *_SYNTHETIC, *RATING_OPTIONS)
SOURCE_RIVALS = ({"ratings"}, {option.name for option in _SYNTHETIC})


def add_source(parser: argparse.ArgumentParser) -> None:
    add_ratings(parser, nargs="*")
    add_group(parser, "synthetic ratings, used when there is no RATINGS", _SYNTHETIC)


def source_files(args: argparse.Namespace) -> list[str]:
    """A config names one file, and the command line any number."""
    return [args.ratings] if isinstance(args.ratings, str) else args.ratings or []


def read_source(args: argparse.Namespace, console: Console) -> "Ratings":
    if not (files := source_files(args)):
        ratings = _synthetic(args)
        console.say(f"No file given, so using built-in synthetic ratings: {describe(ratings)}.")
        return ratings
    ratings = read(files, args)
    console.say(f"Read {files[0] if len(files) == 1 else 'the files'}: {describe(ratings)}.")
    return ratings


def _synthetic(args: argparse.Namespace) -> "Ratings":
    """The ratio of users to ratings stays the same unless both are given."""
    from torchls.data import synthetic_ratings

    sizes = given(args, _SYNTHETIC)
    ratings = sizes.get("synthetic_ratings", _USERS * _RATINGS_PER_USER)
    users = sizes.get("synthetic_users", max(1, ratings // _RATINGS_PER_USER))
    items = sizes.get("synthetic_items", _ITEMS)
    if "synthetic_ratings" not in sizes:
        ratings = users * min(_RATINGS_PER_USER, (items + 1) // 2)
    return synthetic_ratings(users, items, ratings, seed=args.seed or 0)
