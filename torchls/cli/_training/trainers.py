"""The trainers' settings as options, and the trainer that they describe."""

import argparse
import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torchls
from torchls.cli._features import FEATURE_OPTIONS, read_feature_files
from torchls.cli._model import use_threads
from torchls.cli._options import (
    DEVICE,
    THREADS,
    Option,
    UsageError,
    count,
    given,
    number,
    number_or_pair,
    whole,
)
from torchls.cli._output import Console, process_number
from torchls.errors import DataWarning, InputError

if TYPE_CHECKING:
    from torchls import Ratings
    from torchls.completion import Trainer

METHODS = {
    "auto": "Auto",
    "als": "ALS",
    "sgd": "SGD",
    "gibbs": "Gibbs",
    "implicit": "ImplicitALS",
    "blend": "Blend",
    "itemknn": "ItemKNN",
    "ease": "EASE",
    "popular": "Popular",
}
RATING_METHODS = ("als", "sgd", "gibbs")
_FOR_CLICKS = [method for method in METHODS if method not in RATING_METHODS]
_FEWEST_TO_TELL = 100  # counts from ratings

AUTO_SETTINGS = (
    Option(
        "goal",
        str,
        "what to be best at (auto, blend)",
        choices=["auto", "ranking", "next", "rating"],
    ),
    Option("effort", str, "how widely to search (auto)", choices=["quick", "normal", "thorough"]),
    Option(
        "future", bool, "validate on the latest ratings (auto, blend); default: as --split says"
    ),
)
SETTINGS = (
    *AUTO_SETTINGS,
    Option("rank", count, "length of a factor"),
    Option("epochs", count, "passes over the ratings"),
    Option("seed", whole, "fixes the result, the splits and the synthetic ratings"),
    Option("tolerance", number, "stop once the training loss changes by less than this share", "X"),
    Option("patience", count, "stop after N epochs without a better validation result"),
    Option("reg", number_or_pair, "penalty on factors, or USER,ITEM; on links for ease", "X"),
    Option("reg_per_rating", number, "further penalty for each of a row's ratings", "X"),
    Option("bias_reg", number, "penalty on biases (als, sgd)", "X"),
    Option("biases", bool, "give each user and item a bias (not implicit)"),
    Option("standardize", bool, "centre and scale the ratings (als, sgd)"),
    Option("nonnegative", bool, "keep the factors at 0 or above (als)"),
    Option("solver", str, "row solver (als, implicit)", choices=["auto", "cholesky", "cg"]),
    Option("cg_steps", count, "steps of the cg solver (als, implicit)"),
    Option("confidence", str, "how a value weighs (implicit)", choices=["log", "linear"]),
    Option("alpha", number, "how much more an observed pair weighs (implicit)", "X"),
    Option("popularity", number, "how far to discount popular items (implicit, itemknn)", "X"),
    Option("activity", number, "how far to discount active users (implicit, itemknn)", "X"),
    Option("neighbors", number, "weight of the links between items in a score (implicit)", "X"),
    Option("links", count, "strongest links that each item keeps: the k of ItemKNN (itemknn)"),
    Option("half_life", number, "share of the events after which one counts half (popular)", "X"),
    Option("learning_rate", number, "size of the steps (sgd)", "X"),
    Option("batch_size", count, "ratings in a mini-batch (sgd)"),
    Option("full_batch", bool, "alternating gradient descent on all the ratings at once (sgd)"),
    Option("burn_in", whole, "first sweeps to leave out of the average (gibbs)"),
    Option("histories", bool, "learn also from who rated what (gibbs)"),
    Option("row_noise", bool, "infer how noisy each user and each item is (gibbs)"),
    Option("time_effects", bool, "add biases for a user's days and an item's periods (gibbs)"),
    Option("backend", str, "which kernels run", choices=["auto", "torch", "native", "triton"]),
    DEVICE,
    Option("dtype", str, "precision of the factors", choices=["float32", "float64"]),
    Option("memory_budget", str, "stream the ratings beyond this size, such as 512MB", "SIZE"),
    Option("distributed", bool, "under torchrun, train one model together; default: yes"),
    Option("timeout", number, "fail if another process does not answer in time", "SECONDS"),
    Option("progress", bool, "show a progress bar; default: on a terminal"),
)
TRAINER_OPTIONS = (
    Option("method", str, "default: als, or auto for data without values", choices=list(METHODS)),
    *SETTINGS,
    *FEATURE_OPTIONS,
    THREADS,
)


def method_name(args: argparse.Namespace) -> str:
    """By default ALS, unless the settings are those of a method for implicit feedback."""
    fallback = "auto" if given(args, AUTO_SETTINGS) else "als"
    return args.method or _first_with_settings(args, ["als", *_FOR_CLICKS]) or fallback


def method_for_clicks(args: argparse.Namespace) -> str:
    """Auto, unless a setting was given that it would choose itself."""
    return _first_with_settings(args, _FOR_CLICKS) or "implicit"


def settled_method(args: argparse.Namespace, train: "Ratings") -> str:
    """The method, now that the data are known. Star ratings train as clicks only by --method."""
    from torchls.completion.auto import infer_goal

    method = method_name(args)
    if args.method is not None or method == "auto":
        return method
    if not train.table.has_values:
        return method_for_clicks(args)
    goal, reason = infer_goal(train)
    if method == "als" and goal == "ranking" and len(train) >= _FEWEST_TO_TELL:
        message = f"als predicts ratings, but {reason}; --method auto gives better top-N lists"
        warnings.warn(message, DataWarning, stacklevel=1)
    return method if goal == "ranking" else "als"


def makes_lists(args: argparse.Namespace, ratings: "Ratings") -> bool:
    """Whether the model will rank items, and not predict ratings."""
    from torchls.completion.auto import infer_goal

    if (method := method_name(args)) != "auto":
        return method not in RATING_METHODS
    return (infer_goal(ratings)[0] if args.goal in (None, "auto") else args.goal) != "rating"


def _first_with_settings(args: argparse.Namespace, methods: Sequence[str]) -> str | None:
    settings = given(args, SETTINGS).keys()
    return next((each for each in methods if settings <= setting_names(each).keys()), None)


def make_trainer(args: argparse.Namespace) -> "Trainer":
    """Every setting is checked here, before any ratings are read."""
    import torch

    from torchls.kernels import choose

    method, settings = method_name(args), given(args, SETTINGS)
    names = setting_names(method)
    for name in settings:
        if name not in names:
            owners = " and ".join(other for other in METHODS if name in setting_names(other))
            raise UsageError(f"method {method} has no setting {name}, which is for {owners}")
    if "future" in names and (split := getattr(args, "split", None)) in ("random", "time"):
        settings.setdefault("future", split == "time")
    if "dtype" in settings:
        settings["dtype"] = getattr(torch, settings["dtype"])
    try:
        trainer = getattr(torchls, METHODS[method])(
            **{names[name]: settings[name] for name in settings}
        )
    except InputError as error:
        raise UsageError(str(error)) from None
    choose(trainer.backend, trainer.device)
    use_threads(args)
    return trainer


def read_features(trainer: "Trainer", args: argparse.Namespace) -> dict[str, Any]:
    """They are read once, and before the ratings, which take longer."""
    if given(args, FEATURE_OPTIONS) and not trainer._takes_features:
        raise UsageError(
            f"method {method_name(args)} takes no features; auto, als, implicit, blend and gibbs do"
        )
    return read_feature_files(args)


def setting_names(method: str) -> dict[str, str]:
    """The trainer's fields, by the names of their options."""
    from torchls.completion.settings import FLAG_NAMES

    fields = dataclasses.fields(getattr(torchls, METHODS[method]))
    return {FLAG_NAMES.get(field.name, field.name): field.name for field in fields}


def training_console(args: argparse.Namespace) -> Console:
    """Of processes that train together, only the first prints and writes."""
    return Console(args.json, silent=args.distributed is not False and process_number() > 0)
