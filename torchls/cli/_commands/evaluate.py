"""Report a saved model's accuracy on held-out ratings."""

import argparse
import warnings
from typing import TYPE_CHECKING, Any

from torchls.cli._model import MODEL_OPTIONS, load_model
from torchls.cli._options import DEFAULT_K, Option, UsageError, add_command, count, number, path
from torchls.cli._output import Console, metric_lines
from torchls.cli._reading import add_ratings, read
from torchls.errors import DataWarning

if TYPE_CHECKING:
    from torchls import Ratings, Recommender

METRIC_OPTIONS = (
    Option("k", count, f"also evaluate each user's top N; for implicit models: {DEFAULT_K}"),
    Option("threshold", number, "in the top N, only ratings this high count as hits", "X"),
)
_OPTIONS = (
    Option("include_seen", bool, "let the top N hold seen items, so that repeats can be hits"),
    Option("given", path, "serve each user as a visitor, from their ratings in here", "FILE"),
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {"evaluating": [*METRIC_OPTIONS, *_OPTIONS, *MODEL_OPTIONS]}
    parser = add_command(commands, "evaluate MODEL RATINGS ...", __doc__, groups)
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    add_ratings(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    console, model = Console(args.json), load_model(args)
    check_metric_options(args, model.goal == "ranking")
    test, given = read(args.ratings, args), args.given and read(args.given, args)
    serving = {"include_seen": bool(args.include_seen), "given": given}
    console.conclude(report_metrics(model, test, args, console, **serving))


def check_metric_options(args: argparse.Namespace, implicit: bool) -> None:
    if args.threshold is not None and args.k is None and not implicit:
        raise UsageError("--threshold applies to the ranking metrics; give -k as well")


def report_metrics(
    model: "Recommender",
    test: "Ratings",
    args: argparse.Namespace,
    console: Console,
    **serving: Any,
) -> dict[str, float]:
    ranks = model.goal == "ranking"
    metrics = model.evaluate(
        test, args.k, threshold=args.threshold, coverage=ranks, baseline=ranks, **serving
    )
    console.say(*metric_lines(metrics, args.k or DEFAULT_K))
    if metrics["unknown"] == metrics["count"]:
        warnings.warn(
            "every test rating has an unknown user or item; `torchls inspect` shows how the "
            "files' ids were read",
            DataWarning,
            stacklevel=1,
        )
    return metrics
