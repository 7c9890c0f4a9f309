"""Choose the rank and the penalty by cross-validation."""

import argparse
import dataclasses
import itertools
import statistics
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from torchls.cli._options import JSON, Option, UsageError, add_command, count, number, several
from torchls.cli._output import aligned
from torchls.cli._training.config import CONFIG, apply_config
from torchls.cli._training.held_out import default_split
from torchls.cli._training.source import SOURCE_OPTIONS, SOURCE_RIVALS, add_source, read_source
from torchls.cli._training.trainers import (
    AUTO_SETTINGS,
    RATING_METHODS,
    TRAINER_OPTIONS,
    make_trainer,
    method_name,
    read_features,
    training_console,
)
from torchls.errors import DataError

if TYPE_CHECKING:
    from torchls import Ratings
    from torchls.completion import Trainer
    from torchls.completion.ranking.metrics import Goal

_RANKS, _LINKS, _REG_MULTIPLES, _FOLDS = [8, 32, 64], [50, 200, 800], [0.3, 1, 3], 3
_WINDOW, _MOST_TESTED = 0.1, 0.5  # shares of the events: one window's, and all windows'

_SEARCH = (
    Option("ranks", several(count), "default: --rank if given, else 8,32,64", "N,N"),
    Option("regs", several(number), "default: --reg, else 0.3, 1 and 3 x the method's", "X,X"),
    Option("folds", count, f"parts to hold out in turn; default: {_FOLDS}"),
    Option(
        "split",
        str,
        "random folds, or the last windows of the log; default: as for train",
        choices=["random", "time"],
    ),
    JSON,
)
# Stopping on a fold's own test ratings would flatter its score.
_TRAINER_OPTIONS = [
    option
    for option in TRAINER_OPTIONS
    if option.name != "patience" and option not in AUTO_SETTINGS
]
_RIVALS = [SOURCE_RIVALS, ({"rank"}, {"ranks"}), ({"reg"}, {"regs"})]


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {
        "searching": [CONFIG, *_SEARCH],
        "training; each method has its own defaults": _TRAINER_OPTIONS,
    }
    parser = add_command(
        commands, "tune [RATINGS ...]", __doc__, groups, "Compares by RMSE, or NDCG@10 for clicks."
    )
    add_source(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    from tqdm import tqdm

    from torchls.completion.auto import Search
    from torchls.completion.ranking.metrics import GOAL_METRICS
    from torchls.completion.settings import FLAG_NAMES

    apply_config(args, [*_SEARCH, *_TRAINER_OPTIONS, *SOURCE_OPTIONS], _RIVALS)
    console, method, folds = training_console(args), method_name(args), args.folds or _FOLDS
    if folds < 2:
        raise UsageError("--folds must be 2 or more")
    if method == "auto":
        raise UsageError("method auto does its own search; use `torchls train --method auto`")
    base = make_trainer(args)
    grid = _grid(base, args)
    trainers = [dataclasses.replace(base, progress=False, **settings) for settings in grid]
    features = read_features(base, args)
    ratings = read_source(args, console)

    goal: Goal = "rating" if method in RATING_METHODS else "ranking"
    metric = GOAL_METRICS[goal].name
    split, splits = _splits(ratings, folds, base.seed, args)
    kind = "windows at the end of the log" if split == "time" else "random folds"
    console.say(f"Cross-validating {len(grid)} settings of {method} on {folds} {kind}.")
    shown = False if console.silent else args.progress
    with tqdm(
        total=len(grid) * folds, unit="fit", disable=None if shown is None else not shown
    ) as bar:

        def evaluate(trainer: "Trainer", train: "Ratings", test: "Ratings") -> float:
            found = trainer.fit(train, **features).evaluate(test)[metric]
            bar.update()
            return found

        search = Search(goal, splits, evaluate)
        scores = search.run(trainers)
    results = [
        settings | {metric: statistics.fmean(each), "std": statistics.stdev(each)}
        for settings, each in zip(grid, scores, strict=True)
    ]
    best = results[trainers.index(search.best(trainers))]
    flags = " ".join(f"--{FLAG_NAMES.get(name, name)} {_spelled(best[name])}" for name in grid[0])
    rows = [[_spelled(value) for value in result.values()] for result in results]
    console.say(*aligned([list(best), *rows]), f"Best: --method {method} {flags}")
    validation = {"split": split, "folds": folds}
    console.conclude({"method": method, **validation, "results": results, "best": best})


def _splits(
    ratings: "Ratings", folds: int, seed: int, args: argparse.Namespace
) -> tuple[str, Callable[[], Iterable[tuple["Ratings", "Ratings"]]]]:
    """The kind of split, and what makes the folds."""
    from torchls.completion.backtesting import last_periods, splits_at

    if (args.split or default_split(args, ratings)) == "time":
        try:
            periods = last_periods(ratings, folds, min(_WINDOW, _MOST_TESTED / folds))
            return "time", partial(splits_at, ratings, periods)
        except DataError:
            if args.split is not None:
                raise
    return "random", partial(ratings.folds, folds, seed=seed)


def _grid(base: "Trainer", args: argparse.Namespace) -> list[dict[str, Any]]:
    axes: dict[str, list[Any]] = {}
    if hasattr(base, "rank"):
        axes["rank"] = args.ranks or ([args.rank] if args.rank else _RANKS)
    elif args.ranks:
        raise UsageError(f"method {method_name(args)} has no rank; leave out --ranks")
    if hasattr(base, "k"):
        axes["k"] = [args.links] if args.links else _LINKS
    if (reg := getattr(base, "reg", None)) is None:
        if args.regs:
            raise UsageError(
                f"method {method_name(args)} infers its penalties, or has none; drop --regs"
            )
    elif args.reg is not None:
        axes["reg"] = [reg]
    else:
        axes["reg"] = args.regs or [float(f"{reg * times:.3g}") for times in _REG_MULTIPLES]
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _spelled(value: Any) -> str:
    return ",".join(map(_spelled, value)) if isinstance(value, tuple) else f"{value:.5g}"
