"""Report a saved model's accuracy on held-out ratings."""

import argparse
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

from torchls.cli._lists import FILTER_OPTIONS, Filters
from torchls.cli._model import MODEL_OPTIONS, load_model
from torchls.cli._options import (
    DEFAULT_K,
    Option,
    UsageError,
    add_command,
    count,
    given,
    number,
    path,
)
from torchls.cli._output import Console
from torchls.cli._reading import add_ratings, read
from torchls.errors import DataWarning

if TYPE_CHECKING:
    from torchls import Ratings, Recommender

_THRESHOLD = Option("threshold", number, "in the top N, only ratings this high count as hits", "X")
METRIC_OPTIONS = (
    Option("k", count, f"also evaluate each user's top N; for implicit models: {DEFAULT_K}"),
    _THRESHOLD,
    Option("include_seen", bool, "let the top N hold seen items, so that repeats can be hits"),
)
_GIVEN = Option("given", path, "serve each user as a visitor, from their ratings in here", "FILE")


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {"evaluating": [*METRIC_OPTIONS, _GIVEN, *MODEL_OPTIONS], "filters": FILTER_OPTIONS}
    parser = add_command(commands, "evaluate MODEL RATINGS ...", __doc__, groups)
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    add_ratings(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    console, model = Console(args.json), load_model(args)
    check_metric_options(args, model.goal == "ranking")
    test, baskets = read(args.ratings, args), args.given and read(args.given, args)
    users = test.user_ids.tolist()
    filters = Filters(args, model, "item", users).of(users)
    found, _ = report_metrics(model, test, args, console, given=baskets, **filters)
    console.conclude(found)


def check_metric_options(args: argparse.Namespace, implicit: bool) -> None:
    if args.k is None and not implicit:
        for option in (_THRESHOLD, *FILTER_OPTIONS):
            if given(args, [option]):
                raise UsageError(f"{option.flag} applies to the ranking metrics; give -k as well")


def report_metrics(
    model: "Recommender",
    test: "Ratings",
    args: argparse.Namespace,
    console: Console,
    source: str | None = None,
    **serving: Any,
) -> tuple[dict[str, float], dict[str, float] | None]:
    """The metrics, and those with `include_seen` too where users repeat."""
    from torchls.completion.ranking.report import report_lines, users_repeat

    ranks, include_seen = model.goal == "ranking", bool(args.include_seen)
    options = {"threshold": args.threshold, "coverage": ranks, "baseline": ranks, **serving}
    evaluate = partial(model.evaluate, test, args.k, **options)
    found, with_repeats = evaluate(include_seen=include_seen), None
    if ranks and users_repeat(found) and not include_seen:
        with_repeats = evaluate(include_seen=True)
    console.say(*report_lines(found, args.k or DEFAULT_K, with_repeats, source))
    if found["unknown"] == found["count"]:
        warnings.warn(
            "every test rating has an unknown user or item; `torchls inspect` shows how the "
            "files' ids were read",
            DataWarning,
            stacklevel=1,
        )
    return found, with_repeats
