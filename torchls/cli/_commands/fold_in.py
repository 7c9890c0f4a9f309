"""Add or refresh users or items from new ratings, without training again."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli._model import MODEL_OPTIONS, load_model
from torchls.cli._options import Option, UsageError, add_command, path
from torchls.cli._output import Console, check_outputs
from torchls.cli._reading import add_ratings, read

if TYPE_CHECKING:
    from torchls import Recommender

_OPTIONS = (
    Option("out", path, "where to save the model; this may be MODEL itself", "FILE"),
    Option("append", bool, "solve each row from its earlier ratings too"),
    Option("side", str, "which rows to solve; default: auto", choices=["auto", "users", "items"]),
    *MODEL_OPTIONS,
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    synopsis = "fold-in MODEL RATINGS ... --out FILE"
    parser = add_command(commands, synopsis, __doc__, {"folding in": _OPTIONS})
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    add_ratings(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    if args.out is None:
        raise UsageError("give --out FILE, where the model is to be saved")
    check_outputs({"--out": args.out}, args.ratings)
    console, model, ratings = Console(args.json), load_model(args), read(args.ratings, args)
    before = _known(model)
    model.fold_in(ratings, side=args.side or "auto", append=bool(args.append)).save(args.out)
    users, items = (after - count for after, count in zip(_known(model), before, strict=True))
    console.say(
        f"Folded in {len(ratings):,} ratings, with {users:,} new users and {items:,} new items",
        f"Saved the model as {args.out}",
    )
    console.conclude(
        {"ratings": len(ratings), "new_users": users, "new_items": items, "model": args.out}
    )


def _known(model: "Recommender") -> tuple[int, int]:
    return int(model._known("user").sum()), int(model._known("item").sum())
