"""Convert ratings once into a file that opens at once and can be streamed."""

import argparse

from torchls.cli._options import JSON, add_command, path
from torchls.cli._output import Console, check_outputs
from torchls.cli._reading import add_ratings, counts, describe, read


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    synopsis, details = "prepare RATINGS ... --out FILE", "Every command reads it as RATINGS."
    parser = add_command(commands, synopsis, __doc__, {"output": [JSON]}, details)
    parser.add_argument("--out", type=path, required=True, metavar="FILE", help="the prepared file")
    add_ratings(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    from torchls.data import prepare

    check_outputs({"--out": args.out}, args.ratings)
    console, prepared = Console(args.json), prepare(read(args.ratings, args), args.out)
    console.say(f"Prepared {args.out}: {describe(prepared)}.")
    console.conclude(counts(prepared) | {"prepared": args.out})
