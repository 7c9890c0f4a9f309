"""Train a model, report its accuracy and show some recommendations."""

import argparse
import os
import time
from typing import TYPE_CHECKING, Any

from torchls.cli._commands.evaluate import METRIC_OPTIONS, check_metric_options, judge
from torchls.cli._commands.recommend import recommendations
from torchls.cli._model import TITLES, read_titles
from torchls.cli._options import JSON, Option, add_command, path
from torchls.cli._output import Console, aligned, check_outputs
from torchls.cli._training.config import CONFIG, apply_config
from torchls.cli._training.held_out import (
    HELD_OUT_OPTIONS,
    HELD_OUT_RIVALS,
    Parts,
    having_seen_all,
    read_parts,
)
from torchls.cli._training.plot import check_can_plot, plot_history
from torchls.cli._training.source import SOURCE_OPTIONS, SOURCE_RIVALS, add_source, source_files
from torchls.cli._training.trainers import (
    TRAINER_OPTIONS,
    make_trainer,
    method_name,
    training_console,
)

if TYPE_CHECKING:
    from torchls import MatrixFactorization
    from torchls.completion.trainers.factorizing import FactorizingTrainer

_SHOWN_USERS, _SHOWN_ITEMS = 3, 5

_FILES = (
    Option("out", path, "save the model here", "MODEL"),
    Option("checkpoint", path, "written after each epoch, and resumed from if it exists", "FILE"),
    Option("plot", path, "draw the learning curves as .png, .svg or .pdf", "FILE"),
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
    console, method = training_console(args), method_name(args)
    check_metric_options(args, implicit=method == "implicit")
    if args.plot is not None:
        check_can_plot(args.plot)
    if not console.silent:
        outputs = {"--out": args.out, "--checkpoint": args.checkpoint, "--plot": args.plot}
        inputs = [*source_files(args), args.test, args.valid, args.titles, args.config]
        check_outputs(outputs, inputs)
    trainer = make_trainer(args)
    titles = read_titles(args.titles)
    parts = read_parts(args, console)

    model, result = _fit(trainer, parts, args, console)
    if console.silent:
        return
    served = having_seen_all(model, parts)
    if args.out is not None:  # first, so that nothing after it can lose the training
        served.save(args.out)
    if args.plot is not None:
        plot_history(model.history, f"{method}, rank {model.rank}", args.plot)
    result["test"] = None if parts.test is None else judge(model, parts.test, args, console)
    result["recommendations"] = _show_recommendations(served, titles, console)
    console.say(_saved(args, parts))
    console.conclude(result | {"model": args.out})


def _fit(
    trainer: "FactorizingTrainer", parts: Parts, args: argparse.Namespace, console: Console
) -> tuple["MatrixFactorization", dict[str, Any]]:
    from torchls.kernels import choose

    method, (backend, device) = method_name(args), choose(trainer.backend, trainer.device)
    console.say(
        f"Training {method} at rank {trainer.rank} on {len(parts.train):,} ratings "
        f"({backend} backend, {device})."
    )
    if args.checkpoint is not None and os.path.exists(args.checkpoint):
        console.say(f"Resuming from {args.checkpoint}.")
    start = time.perf_counter()
    model = trainer.fit(parts.train, parts.valid, args.checkpoint)
    seconds = time.perf_counter() - start
    stopped = " (stopped early)" if len(model.history) < trainer.epochs else ""
    kept = ", and kept the best one" if trainer.patience is not None else ""
    console.say(f"Reached epoch {len(model.history)}{stopped} in {seconds:.1f} s{kept}.")
    return model, {
        "method": method,
        "rank": model.rank,
        "backend": backend,
        "device": str(device),
        "synthetic": not source_files(args),
        "ratings": parts.total,
        "users": model.num_users,
        "items": model.num_items,
        "trained_on": len(parts.train),
        "seconds": seconds,
        "history": model.history,
    }


def _show_recommendations(
    model: "MatrixFactorization", titles: dict[str, str] | None, console: Console
) -> list[dict[str, Any]]:
    users = model.user_ids[model._seen.user_counts.nonzero()[:_SHOWN_USERS, 0]]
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
    if len(parts.train) == parts.total:
        return f"Saved {args.out}, trained on all {parts.total:,} ratings."
    share = f"Saved {args.out}, trained on {len(parts.train):,} of the {parts.total:,} ratings"
    only_holdout = args.test is None and parts.valid is None
    return f"{share}; --holdout 0 trains on all of them." if only_holdout else f"{share}."
