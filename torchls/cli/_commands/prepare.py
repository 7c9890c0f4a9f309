"""Convert ratings once into a file that opens at once and can be streamed."""

import argparse

from torchls.cli._options import JSON, Option, UsageError, add_command, fraction, given, path, whole
from torchls.cli._output import Console, check_outputs
from torchls.cli._reading import RATING_OPTIONS, add_ratings, counts, describe
from torchls.errors import InputError

_OPTIONS = (
    Option(
        "memory_budget", str, "work through scratch files within this size, such as 1GB", "SIZE"
    ),
    Option("holdout", fraction, "share to set aside at random, as a second prepared file", "X"),
    Option("holdout_path", path, "that file; default: the first one's name with .test", "FILE"),
    Option("seed", whole, "fixes the split"),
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
        paths = destinations(args.out, args.holdout or 0, args.holdout_path)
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
    console.conclude(files[0] | {"holdout": files[1] if args.holdout else None})
