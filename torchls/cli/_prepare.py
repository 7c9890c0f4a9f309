"""Convert ratings once into a file that opens at once and can be streamed."""

import argparse

from torchls.cli._options import JSON, add_command, add_group, path
from torchls.cli._output import Console, check_outputs
from torchls.cli._reading import RATING_OPTIONS, RATINGS_HELP, counts, describe, read


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    parser = add_command(
        commands, "prepare RATINGS ... --out FILE", __doc__, "Every command reads it as RATINGS."
    )
    parser.add_argument("ratings", nargs="+", metavar="RATINGS", help=RATINGS_HELP)
    parser.add_argument("--out", type=path, required=True, metavar="FILE", help="the prepared file")
    JSON.add_to(parser)
    add_group(parser, "reading files", RATING_OPTIONS)
    return parser


def run(args: argparse.Namespace) -> None:
    from torchls.data import prepare

    check_outputs({"--out": args.out}, args.ratings)
    console, prepared = Console(args.json), prepare(read(args.ratings, args), args.out)
    console.say(f"Prepared {args.out}: {describe(prepared)}.")
    console.conclude(counts(prepared) | {"prepared": args.out})
