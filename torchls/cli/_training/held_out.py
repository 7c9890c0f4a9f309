"""Sets test and validation ratings aside from those that `train` learns."""

import argparse
import copy
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from torchls.cli._options import Option, UsageError, fraction, path
from torchls.cli._output import Console
from torchls.cli._reading import read
from torchls.cli._training.source import read_source
from torchls.cli._training.trainers import makes_lists, settled_method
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
        "hold out random ratings, the latest, or each user's last; default: time for lists from a "
        "log with times, last with --goal next, else random",
        choices=["random", "time", "last"],
    ),
    Option("keep_ties", bool, "keep a user's events that share a time on one side of the split"),
)
HELD_OUT_RIVALS = [({"test"}, {"holdout"}), ({"valid"}, {"valid_fraction"})]


class HeldOut(NamedTuple):
    ratings: "Ratings"
    split: str  # a key of `SPLIT_LABELS`

    @property
    def is_of_source(self) -> bool:
        return self.split != "file"


class Parts(NamedTuple):
    train: "Ratings"
    valid: HeldOut | None
    test: HeldOut | None
    total: int  # ratings in the source
    whole: "Ratings | None"  # the source, if part of it is held out

    @property
    def is_split(self) -> bool:
        return any(held and held.is_of_source for held in (self.valid, self.test))


def read_parts(args: argparse.Namespace, console: Console) -> Parts:
    """It also settles `args.method`, and sets `args.split` where the default has to give way."""
    if args.patience is not None and args.valid_fraction == 0:
        raise UsageError("--patience needs validation ratings, which --valid-fraction 0 rules out")
    # The small files come first, so that a mistake in them does not wait for the large one.
    test, valid = (None if file is None else read(file, args) for file in (args.test, args.valid))
    whole = read_source(args, console)
    args.method = settled_method(args, whole)
    divide = partial(_divided, whole, test, valid, args)
    if (split := args.split or default_split(args, whole)) in (args.split, "random"):
        parts = divide(split, args.keep_ties)
    else:
        keep_ties = whole.table.has_times if args.keep_ties is None else args.keep_ties
        parts, reason = _by_default(divide, split, keep_ties, args.checkpoint)
        if reason is not None:
            args.split = "random"
            console.say(f"Splitting at random, {reason}.")
    if parts.test and parts.test.is_of_source:
        console.say(f"Held out {_described(parts.test)} for the test.")
    if parts.valid:
        console.say(f"Validating each epoch on {_described(parts.valid)}.")
    return parts


def default_split(args: argparse.Namespace, ratings: "Ratings") -> str:
    """Lists are served in the future, so that is what they are tested on."""
    if getattr(args, "goal", None) == "next":
        return "last"
    by_time = ratings.table.has_times and getattr(args, "future", None) is not False
    return "time" if by_time and makes_lists(args, ratings) else "random"


def having_seen(model: "Recommender", held: HeldOut | None) -> "Recommender":
    """The same parameters, in a model that does not recommend what was split off the source."""
    if held is None or not held.is_of_source:
        return model
    served, part = copy.copy(model), held.ratings
    users = model.known_rows("user", part.user_ids)[part.user_rows]
    items = model.known_rows("item", part.item_ids)[part.item_rows]
    known = (users >= 0) & (items >= 0)  # a seen pair would make the others look trained
    served.interactions = served.interactions.excluding(users[known], items[known])
    return served


def _by_default(
    divide: Callable[[str, bool | None], Parts], split: str, keep_ties: bool, checkpoint: str | None
) -> tuple[Parts, str | None]:
    """The parts, and the reason if they are random ones after all."""
    try:
        parts = divide(split, keep_ties)
    except DataError:  # an error that is not of the times comes again
        return divide("random", None), "since too many events have the same time"
    stored = _checkpoint_data(checkpoint) if parts.is_split else ""
    if stored and parts.train.table.fingerprint() not in stored:
        earlier = divide("random", None)  # as earlier releases split every log
        if earlier.train.table.fingerprint() in stored:
            return earlier, f"since {checkpoint} began with that split"
    return parts, None


def _described(held: HeldOut) -> str:
    from torchls.completion.ranking.report import SPLIT_LABELS

    return f"{len(held.ratings):,} ratings ({SPLIT_LABELS[held.split]})"


def _checkpoint_data(checkpoint: str | None) -> str:
    """Text that holds the fingerprints of the ratings that it was written for, if it exists."""
    from torchls._core.storage import read_tensors

    if checkpoint is None or not os.path.exists(checkpoint):
        return ""
    return str(read_tensors(checkpoint, "checkpoint", sys.maxsize)[1])  # `fit` checks the version


def _divided(
    whole: "Ratings",
    test_file: "Ratings | None",
    valid_file: "Ratings | None",
    args: argparse.Namespace,
    split: str,
    keep_ties: bool | None,
) -> Parts:
    def set_aside(
        train: "Ratings", file: "Ratings | None", share: float
    ) -> tuple["Ratings", HeldOut | None]:
        if file is not None:
            return _set_aside_by_file(train, file)
        if share == 0:
            return train, None
        if split == "last":
            train, held = train.split_last(keep_ties=keep_ties)
        elif split == "time":
            train, held = train.split_by_time(share, keep_ties=keep_ties)
        else:
            train, held = train.split(share, seed=args.seed or 0)
        return train, HeldOut(held, split)

    # A split is held in memory, where a prepared file could stream.
    usual = not whole.table.is_prepared and len(whole) >= _FEWEST_TO_SPLIT
    train, test = set_aside(whole, test_file, _share(args.holdout, usual or args.split is not None))
    valid_share = _share(args.valid_fraction, args.patience is not None)
    train, valid = set_aside(train, valid_file, valid_share)
    return Parts(train, valid, test, len(whole), None if train is whole else whole)


def _share(asked: float | None, wanted: bool) -> float:
    return asked if asked is not None else _FRACTION if wanted else 0


def _set_aside_by_file(train: "Ratings", file: "Ratings") -> tuple["Ratings", HeldOut]:
    """Bare pairs point into rated training data. Beside clicks, they are clicks themselves."""
    if len(file) == 0:
        raise DataError("the test or validation file holds no ratings")
    if file.table.has_values or not train.table.has_values:
        return train, HeldOut(file, "file")
    train, held = train.hold_out((file.user_ids[file.user_rows], file.item_ids[file.item_rows]))
    return train, HeldOut(held, "probe")
