"""Add or refresh users or items from new ratings or features, without training again."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli._features import FEATURE_OPTIONS, add_features
from torchls.cli._model import MODEL_OPTIONS, load_model
from torchls.cli._options import Option, UsageError, add_command, given, path
from torchls.cli._output import Console, check_outputs
from torchls.cli._reading import add_ratings, read

if TYPE_CHECKING:
    from torchls import Recommender

_OPTIONS = (
    Option("out", path, "where to save the model; this may be MODEL itself", "FILE"),
    Option("append", bool, "solve each row from its earlier ratings too"),
    Option("side", str, "which rows to solve; default: auto", choices=["auto", "users", "items"]),
    *FEATURE_OPTIONS,
    *MODEL_OPTIONS,
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    synopsis = "fold-in MODEL [RATINGS ...] --out FILE"
    parser = add_command(commands, synopsis, __doc__, {"folding in": _OPTIONS})
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    add_ratings(parser, "*")
    return parser


def run(args: argparse.Namespace) -> None:
    if args.out is None:
        raise UsageError("give --out FILE, where the model is to be saved")
    if not args.ratings and not given(args, FEATURE_OPTIONS):
        raise UsageError("give RATINGS to fold in, or --user-features or --item-features")
    check_outputs({"--out": args.out}, [*args.ratings, args.user_features, args.item_features])
    console, model, count = Console(args.json), load_model(args), 0
    before = _known(model)
    add_features(model, args)
    if args.ratings:
        count = len(ratings := read(args.ratings, args))
        model.fold_in(ratings, side=args.side or "auto", append=bool(args.append))
    model.save(args.out)
    users, items = (after - known for after, known in zip(_known(model), before, strict=True))
    console.say(
        f"Folded in {count:,} ratings, with {users:,} new users and {items:,} new items",
        f"Saved the model as {args.out}",
    )
    console.conclude({"ratings": count, "new_users": users, "new_items": items, "model": args.out})


def _known(model: "Recommender") -> tuple[int, int]:
    users = model.known_rows("user", model.user_ids)
    items = model.known_rows("item", model.item_ids)
    return int((users >= 0).sum()), int((items >= 0).sum())
