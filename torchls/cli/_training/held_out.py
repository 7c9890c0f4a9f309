"""Sets test and validation ratings aside from those that `train` learns."""

import argparse
import copy
from typing import TYPE_CHECKING, NamedTuple

from torchls.cli._options import Option, UsageError, fraction, path
from torchls.cli._output import Console
from torchls.cli._reading import read
from torchls.cli._training.source import read_source
from torchls.errors import DataError

if TYPE_CHECKING:
    from torchls import Ratings, Recommender

_FRACTION = 0.1
_FEWEST_TO_SPLIT = 20

HELD_OUT_OPTIONS = (
    Option("test", path, "ratings to report accuracy on, or a probe file of pairs", "FILE"),
    Option("holdout", fraction, f"share to test on instead; default: {_FRACTION}", "X"),
    Option("valid", path, "ratings to validate each epoch on, or a probe file", "FILE"),
    Option("valid_fraction", fraction, f"share to use instead; with --patience: {_FRACTION}", "X"),
    Option(
        "split",
        str,
        "which ratings to hold out: random ones (the default), the latest, or each user's last",
        choices=["random", "time", "last"],
    ),
    Option("keep_ties", bool, "keep a user's events that share a time on one side of the split"),
)
HELD_OUT_RIVALS = [({"test"}, {"holdout"}), ({"valid"}, {"valid_fraction"})]


class Parts(NamedTuple):
    train: "Ratings"
    valid: "Ratings | None"
    test: "Ratings | None"
    total: int  # ratings in the source
    whole: "Ratings | None"  # the source, if part of it is held out


def read_parts(args: argparse.Namespace, console: Console) -> Parts:
    if args.patience is not None and args.valid_fraction == 0:
        raise UsageError("--patience needs validation ratings, which --valid-fraction 0 rules out")
    # The small files come first, so that a mistake in them does not wait for the large one.
    test, valid = (None if file is None else read(file, args) for file in (args.test, args.valid))
    train = whole = read_source(args, console)
    total = len(train)

    # A split is held in memory, where a prepared file could stream.
    usual = not train.table.is_prepared and total >= _FEWEST_TO_SPLIT
    test_share = _share(args.holdout, wanted=usual or (args.split is not None and test is None))
    train, test = _set_aside(train, test, test_share, args)
    if len(train) < total:
        console.say(f"Held out {total - len(train):,} ratings for the test.")
    valid_share = _share(args.valid_fraction, wanted=args.patience is not None)
    train, valid = _set_aside(train, valid, valid_share, args)
    if valid is not None:
        console.say(f"Validating each epoch on {len(valid):,} other ratings.")
    return Parts(train, valid, test, total, whole if len(train) < total else None)


def having_seen_all(model: "Recommender", parts: Parts) -> "Recommender":
    """The same parameters, in a model that does not recommend what was split off the source."""
    served = copy.copy(model)
    for part in (parts.valid, parts.test):
        if part is not None and part.user_ids is parts.train.user_ids:
            users = model.known_rows("user", part.user_ids)[part.user_rows]
            items = model.known_rows("item", part.item_ids)[part.item_rows]
            known = (users >= 0) & (items >= 0)  # a seen pair would make the others look trained
            served.interactions = served.interactions.excluding(users[known], items[known])
    return served


def _share(asked: float | None, wanted: bool) -> float:
    return asked if asked is not None else _FRACTION if wanted else 0


def _set_aside(
    train: "Ratings", held: "Ratings | None", share: float, args: argparse.Namespace
) -> tuple["Ratings", "Ratings | None"]:
    if held is not None:
        if len(held) == 0:
            raise DataError("the test or validation file holds no ratings")
        if _is_probe(held, train):
            return train.hold_out((held.user_ids[held.user_rows], held.item_ids[held.item_rows]))
        return train, held
    if share == 0:
        return train, None
    if args.split == "last":
        return train.split_last(keep_ties=args.keep_ties)
    if args.split == "time":
        return train.split_by_time(share, keep_ties=args.keep_ties)
    return train.split(share, seed=args.seed or 0)


def _is_probe(held: "Ratings", train: "Ratings") -> bool:
    """Bare pairs point into rated training data. Beside clicks, they are clicks themselves."""
    return train.table.has_values and not held.table.has_values
