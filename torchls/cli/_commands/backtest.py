"""Fit on the past and test on what came next, over the last windows of a log."""

import argparse
from collections.abc import Mapping, Sequence

from torchls.cli._commands.evaluate import METRIC_OPTIONS, check_metric_options
from torchls.cli._options import (
    DEFAULT_K,
    JSON,
    Option,
    UsageError,
    add_command,
    count,
    fraction,
    given,
    path,
)
from torchls.cli._output import aligned, as_date, check_outputs
from torchls.cli._reading import add_ratings
from torchls.cli._training.config import CONFIG, apply_config
from torchls.cli._training.plot import check_can_plot, plot_backtest
from torchls.cli._training.source import SOURCE_OPTIONS, read_source, source_files
from torchls.cli._training.trainers import (
    RATING_METHODS,
    TRAINER_OPTIONS,
    make_trainer,
    method_name,
    read_features,
    settled_method,
    training_console,
)

_BACKTEST = (
    Option("windows", count, "how many consecutive windows to test on; default: 3"),
    Option("fraction", fraction, "each window's share of the events; default: 0.1", "X"),
    *METRIC_OPTIONS,
)
_OUTPUT = (Option("plot", path, "draw the windows' metrics as .png, .svg or .pdf", "FILE"), JSON)
_TRAINER_OPTIONS = [option for option in TRAINER_OPTIONS if option.name != "patience"]


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {
        "config and output": [CONFIG, *_OUTPUT],
        "testing": _BACKTEST,
        "training; each method has its own defaults": _TRAINER_OPTIONS,
    }
    parser = add_command(commands, "backtest RATINGS ...", __doc__, groups)
    add_ratings(parser, nargs="*")  # a config may name them
    return parser


def run(args: argparse.Namespace) -> None:
    from torchls.completion import backtest
    from torchls.completion.auto import narrated_by

    apply_config(args, [*_OUTPUT, *_BACKTEST, *_TRAINER_OPTIONS, *SOURCE_OPTIONS])
    if not source_files(args):
        raise UsageError("backtest needs RATINGS: a log with times")
    console = training_console(args)
    check_metric_options(args, method_name(args) not in RATING_METHODS)
    if args.plot is not None and not console.silent:
        check_can_plot(args.plot)
        inputs = [*source_files(args), args.config, args.user_features, args.item_features]
        check_outputs({"--plot": args.plot}, inputs)
    features = read_features(make_trainer(args), args)
    ratings = read_source(args, console)
    args.method, k = settled_method(args, ratings), args.k or DEFAULT_K

    console.say(f"Backtesting {args.method}: each window is tested after a fit on all before it.")
    with narrated_by(console.say):
        windows = backtest(make_trainer(args), ratings, **given(args, _BACKTEST), **features)
    labels = {"ndcg": f"NDCG@{k}" + " with repeats" * bool(args.include_seen), "rmse": "RMSE"}
    labels = {metric: label for metric, label in labels.items() if metric in windows[0]}
    console.say("Windows (UTC):", *_window_table(windows))
    for metric, label in labels.items():
        console.say(f"{label}:", *_metric_table(windows, metric))
    console.conclude({"method": args.method, "windows": windows})
    if args.plot is not None and not console.silent:
        plot_backtest(windows, labels, f"Backtest of {args.method}", args.plot)


def _window_table(windows: Sequence[Mapping[str, float]]) -> list[str]:
    from torchls.completion.ranking.report import shares

    names = [name.replace("_", " ") for name in shares(windows[0])]
    rows = [["", "since", "until", "trained on", "tested on", *names]]
    for number, window in enumerate(windows, 1):
        period = [as_date(window[name]) for name in ("since", "until")]
        sizes = [f"{window[name]:,}" for name in ("trained_on", "count")]
        rows.append([str(number), *period, *sizes, *map("{:.1%}".format, shares(window).values())])
    return aligned(rows)


def _metric_table(windows: Sequence[Mapping[str, float]], metric: str) -> list[str]:
    from torchls.completion.ranking.report import contenders

    def cell(window: Mapping[str, float], name: str) -> str:
        if f"{name}_low" not in window:
            return f"{window[name]:.4f}"
        return f"{window[name]:.4f} ({window[f'{name}_low']:.4f}-{window[f'{name}_high']:.4f})"

    labels = contenders(windows[0], metric)
    rows = [
        [number, *(cell(window, prefix + metric) for prefix in labels)]
        for number, window in enumerate(windows, 1)
    ]
    return aligned([["", *labels.values()], *rows])
