"""List the items most like each item, or the users most like each user."""

import argparse
from typing import TYPE_CHECKING

from torchls.cli import _lists
from torchls.cli._model import load_model, read_titles
from torchls.cli._options import DEFAULT_K, Option, UsageError, add_command, path
from torchls.cli._reading import RATING_OPTIONS

if TYPE_CHECKING:
    from torchls import TopItems
    from torchls._core.sides import Side

_OPTIONS = (
    Option("ids_file", path, "the ids, one to a line", "FILE"),
    Option("users", bool, "compare users instead of items"),
    Option("plain", bool, "use the plain cosine, with no discount for having few ratings"),
    *_lists.LIST_OPTIONS,
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {
        "comparing": _OPTIONS,
        "filters": _lists.FILTER_OPTIONS,
        "reading files of pairs": RATING_OPTIONS,
    }
    parser = add_command(
        commands, "similar MODEL [ID ...]", __doc__, groups, "Writes CSV, most similar first."
    )
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument("ids", nargs="*", default=[], metavar="ID", help="default: all of them")
    return parser


def run(args: argparse.Namespace) -> None:
    if args.users and args.titles is not None:
        raise UsageError("--titles names items; leave it out with --users")
    _lists.check_files(args, args.ids_file)
    asked = _lists.read_ids(args.ids or None, args.ids_file)
    model, titles, k = load_model(args), read_titles(args.titles), args.k or DEFAULT_K
    side: Side = "user" if args.users else "item"
    ids = _lists.query_ids(model, side, asked, "get no list")
    filters = _lists.Filters(args, model, side, ids)
    similar = model.similar_users if args.users else model.similar_items

    def best(run: slice) -> "TopItems":
        return similar(ids[run], k, plain=bool(args.plain), **filters.of(ids[run]))

    keys = side, "similar"
    _lists.write_lists(args, keys, _lists.ranked_entries(keys, ids, k, best, titles))
