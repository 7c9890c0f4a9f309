"""Train a model, report its accuracy and show some recommendations."""

import argparse
from typing import TYPE_CHECKING, Any

from torchls.cli._commands.evaluate import METRIC_OPTIONS, check_metric_options, report_metrics
from torchls.cli._commands.recommend import recommendations
from torchls.cli._model import TITLES, read_titles
from torchls.cli._options import JSON, Option, add_command, path
from torchls.cli._output import Console, aligned, check_outputs
from torchls.cli._training.config import CONFIG, apply_config
from torchls.cli._training.fitting import fit, refit
from torchls.cli._training.held_out import (
    HELD_OUT_OPTIONS,
    HELD_OUT_RIVALS,
    Parts,
    having_seen,
    read_parts,
)
from torchls.cli._training.plot import check_can_plot, plot_history
from torchls.cli._training.source import SOURCE_OPTIONS, SOURCE_RIVALS, add_source, source_files
from torchls.cli._training.trainers import (
    RATING_METHODS,
    TRAINER_OPTIONS,
    make_trainer,
    method_name,
    read_features,
    training_console,
)

if TYPE_CHECKING:
    from torchls import Recommender

_SHOWN_USERS, _SHOWN_ITEMS = 3, 5

_FILES = (
    Option("out", path, "save the model here", "MODEL"),
    Option("checkpoint", path, "written after each epoch, and resumed from if it exists", "FILE"),
    Option("plot", path, "draw the learning curves as .png, .svg or .pdf", "FILE"),
    Option("refit", bool, "after measuring, train on all ratings for --out; default: with auto"),
    TITLES,
    JSON,
)
_ACCURACY = (*HELD_OUT_OPTIONS, *METRIC_OPTIONS)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {
        "config and output": [CONFIG, *_FILES],
        "accuracy": _ACCURACY,
        "training; each method has its own defaults": TRAINER_OPTIONS,
    }
    parser = add_command(
        commands, "train [RATINGS ...]", __doc__, groups, "With no RATINGS it uses synthetic ones."
    )
    add_source(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    options = [*_FILES, *_ACCURACY, *TRAINER_OPTIONS, *SOURCE_OPTIONS]
    apply_config(args, options, [SOURCE_RIVALS, *HELD_OUT_RIVALS])
    console = training_console(args)
    check_metric_options(args, method_name(args) not in RATING_METHODS)
    if args.plot is not None:
        check_can_plot(args.plot)
    if not console.silent:
        outputs = {"--out": args.out, "--checkpoint": args.checkpoint, "--plot": args.plot}
        inputs = [*source_files(args), args.test, args.valid, args.titles, args.config]
        check_outputs(outputs, [*inputs, args.user_features, args.item_features])
    features, titles = read_features(make_trainer(args), args), read_titles(args.titles)
    parts = read_parts(args, console)
    trainer, method = make_trainer(args), method_name(args)
    if args.out is None or not (method == "auto" if args.refit is None else args.refit):
        parts = parts._replace(whole=None)  # which frees its memory

    model, result = fit(trainer, parts, features, args, console)
    result |= {"synthetic": not source_files(args), "ratings": parts.total, "model": args.out}
    tested = having_seen(model, parts.valid)  # its lists differ from the served only by the test
    served = having_seen(tested, parts.test)
    _save(served, args, console)  # first, so that nothing after it can lose the training
    if args.plot is not None and not console.silent:
        title = f"{method}, rank {result['rank']}" if result["rank"] else method
        plot_history(model.history, title, args.plot)
    # A test that was split off the source cannot measure a model that is refitted to all of it.
    if reports_first := parts.test is None or parts.test.is_of_source:
        result |= _report(tested, parts, args, console)
    if parts.whole is not None:
        served = refit(trainer, model, parts, features, console)
        _save(served, args, console)
    if not reports_first:
        result |= _report(served, parts, args, console)
    if not console.silent:
        result["recommendations"] = _show_recommendations(served, titles, console)
        console.say(_saved(args, parts))
        console.conclude(result | {"refitted": parts.whole is not None})


def _report(
    model: "Recommender", parts: Parts, args: argparse.Namespace, console: Console
) -> dict[str, Any]:
    """Prints the test's metrics, and returns what --json says of the held-out ratings."""
    from torchls.completion.ranking.report import SPLIT_LABELS, shares

    test, found, with_repeats = parts.test, None, None
    if test is not None and not console.silent:
        label = SPLIT_LABELS[test.split]
        found, with_repeats = report_metrics(model, test.ratings, args, console, label)
    return {
        "split": test and test.split,
        "valid_split": parts.valid and parts.valid.split,
        "test": found,
        "test_shares": found and shares(found),
        "test_with_repeats": with_repeats,
    }


def _save(model: "Recommender", args: argparse.Namespace, console: Console) -> None:
    if args.out is not None and not console.silent:
        model.save(args.out)


def _show_recommendations(
    model: "Recommender", titles: dict[str, str] | None, console: Console
) -> list[dict[str, Any]]:
    users = model.user_ids[model.interactions.all_counts("user").nonzero()[:_SHOWN_USERS, 0]]
    lists = list(recommendations(model, users, _SHOWN_ITEMS, titles))
    for entry in lists:
        columns = [entry["items"], [f"{score:.2f}" for score in entry["scores"]]]
        if titles is not None:
            columns.append(entry["titles"])
        lines = aligned(zip(*columns, strict=True)) or ["  none, as no unseen item is left"]
        console.say(f"Recommendations for user {entry['user']} (item, score):", *lines)
    return lists


def _saved(args: argparse.Namespace, parts: Parts) -> str:
    if args.out is None:
        return "The model was not saved; --out MODEL saves it."
    if not parts.is_split or parts.whole is not None:
        return f"Saved {args.out}, trained on all {parts.total:,} ratings."
    share = f"Saved {args.out}, trained on {len(parts.train):,} of the {parts.total:,} ratings"
    return f"{share}; --refit trains on all of them."
