"""List the best unseen items for each user, or for visitors' baskets."""

import argparse
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from torchls.cli import _lists
from torchls.cli._model import load_model, read_titles
from torchls.cli._options import DEFAULT_K, Option, UsageError, add_command, number, path, several
from torchls.cli._reading import RATING_OPTIONS, read

if TYPE_CHECKING:
    from torchls import Ratings, Recommender, TopItems

_KEYS = "user", "items"

_OPTIONS = (
    Option("users_file", path, "the users' ids, one to a line", "FILE"),
    Option("basket", several(str), "serve a visitor who has these items instead", "ID,ID"),
    Option("values", several(number), "the basket's ratings or counts", "X,X"),
    Option("baskets_file", path, "serve each user of this ratings file as a visitor", "FILE"),
    Option("include_seen", bool, "also list items that the user or the basket already has"),
    *_lists.LIST_OPTIONS,
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {
        "recommending": _OPTIONS,
        "filters": _lists.FILTER_OPTIONS,
        "reading files of pairs or baskets": RATING_OPTIONS,
    }
    parser = add_command(
        commands, "recommend MODEL [USER ...]", __doc__, groups, "Writes CSV, best first."
    )
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument(
        "users", nargs="*", default=[], metavar="USER", help="user ids; default: all users"
    )
    return parser


def run(args: argparse.Namespace) -> None:
    _check_options(args)
    _lists.check_files(args, args.users_file, args.baskets_file)
    users = _lists.read_ids(args.users or None, args.users_file)
    model, titles, k = load_model(args), read_titles(args.titles), args.k or DEFAULT_K
    if args.basket is None and args.baskets_file is None:
        users = _lists.query_ids(model, "user", users, "get the generally best items")
        baskets = None
    else:
        users, baskets, values = _visitors(args, model)
    filters = _lists.Filters(args, model, "item", users)

    def best(run: slice) -> "TopItems":
        options = {"k": k, "include_seen": bool(args.include_seen), **filters.of(users[run])}
        if baskets is None:
            return model.recommend(users[run], **options)
        return model.recommend_for(baskets[run], values and values[run], **options)

    _lists.write_lists(args, ("user", "item"), _lists.ranked_entries(_KEYS, users, k, best, titles))


def recommendations(
    model: "Recommender", users: Sequence[Any], k: int, titles: dict[str, str] | None
) -> Iterator[dict[str, Any]]:
    return _lists.ranked_entries(
        _KEYS, users, k, lambda run: model.recommend(users[run], k), titles
    )


def _check_options(args: argparse.Namespace) -> None:
    if sum(map(bool, [args.users or args.users_file, args.basket, args.baskets_file])) > 1:
        raise UsageError("give users, --basket ID,ID or --baskets-file, and only one of them")
    if args.values is not None and len(args.values) != len(args.basket or []):
        raise UsageError("--values needs one number for each item of --basket")


def _visitors(
    args: argparse.Namespace, model: "Recommender"
) -> tuple[list[Any], list[Any], list[Any] | None]:
    """Their names, items and values."""
    if args.basket is not None:
        if args.values is None and model.goal == "rating":
            raise UsageError("this model needs the basket's ratings; give them as --values X,X")
        _lists.warn_of_unknown(model, "item", "items of the basket", args.basket, "are ignored")
        return ["basket"], [args.basket], args.values and [args.values]
    ratings = read(args.baskets_file, args)
    _lists.warn_of_unknown(model, "item", "items of the baskets", ratings.item_ids, "are ignored")
    return ratings.user_ids.tolist(), *_baskets(ratings, as_events=model.goal == "ranking")


def _baskets(ratings: "Ratings", as_events: bool) -> tuple[list[Any], list[Any] | None]:
    """Each user's items and values, by time and then as they came, since a blend reads the order.

    A model of lists adds up repeats itself. Those that another rule has merged stay merged.
    """
    import numpy as np

    table = ratings.table
    columns = table.events() if as_events and table.sums_events else table.columns()
    keys = [columns[name] for name in ("nanoseconds", "times", "user_rows") if name in columns]
    ends = np.bincount(columns["user_rows"], minlength=ratings.num_users).cumsum()
    places = np.split(np.lexsort(keys), ends[:-1])
    items = [ratings.item_ids[columns["item_rows"][own]] for own in places]
    return items, [columns["values"][own] for own in places] if table.has_values else None
