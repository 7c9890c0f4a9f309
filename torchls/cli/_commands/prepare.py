"""Convert ratings once into a file that opens at once and can be streamed."""

import argparse

from torchls.cli._options import JSON, Option, UsageError, add_command, fraction, given, path, whole
from torchls.cli._output import Console, check_outputs
from torchls.cli._reading import RATING_OPTIONS, add_ratings, counts, describe
from torchls.errors import InputError

_HOLDOUT_OPTIONS = (
    Option("holdout", fraction, "share to set aside, as a second prepared file", "X"),
    Option("holdout_path", path, "that file; default: the first one's name with .test", "FILE"),
    Option(
        "split",
        str,
        "set aside random ratings (the default) or the latest",
        choices=["random", "time"],
    ),
    Option("at", str, "set aside the events from this time on, such as 2024-06-01", "TIME"),
    Option("keep_ties", bool, "keep a user's events that share a time on one side of the split"),
)
_OPTIONS = (
    Option(
        "memory_budget", str, "work through scratch files within this size, such as 1GB", "SIZE"
    ),
    *_HOLDOUT_OPTIONS,
    Option("seed", whole, "fixes a random split"),
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    synopsis, details = "prepare RATINGS ... --out FILE", "Every command reads it as RATINGS."
    parser = add_command(commands, synopsis, __doc__, {"preparing": [*_OPTIONS, JSON]}, details)
    parser.add_argument("--out", type=path, required=True, metavar="FILE", help="the prepared file")
    add_ratings(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    from torchls._core.memory import byte_count
    from torchls.data import prepare, read_ratings
    from torchls.data.internal import destinations

    try:
        paths = destinations(args.out, **given(args, _HOLDOUT_OPTIONS))
        if args.memory_budget is not None:
            byte_count("--memory-budget", args.memory_budget)
    except InputError as error:
        raise UsageError(str(error)) from None
    check_outputs(
        dict(zip(["--out", "--holdout-path"], map(str, paths), strict=False)), args.ratings
    )
    prepare(args.ratings, args.out, **given(args, [*_OPTIONS, *RATING_OPTIONS]))
    console, files = Console(args.json), []
    for each, ratings in zip(paths, map(read_ratings, paths), strict=True):
        console.say(f"Prepared {each}: {describe(ratings)}.")
        files.append(counts(ratings) | {"prepared": each})
    console.conclude(files[0] | {"holdout": files[1] if len(files) > 1 else None})
