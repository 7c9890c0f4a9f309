"""Files of user and item features."""

import argparse
from typing import Any

from torchls.cli._options import Option, UsageError, given, path

FEATURE_OPTIONS = (
    Option(
        "user_features", path, "a table with user ids first, then what is known of them", "FILE"
    ),
    Option("item_features", path, "likewise for items, such as movies.csv", "FILE"),
)


def read_feature_files(args: argparse.Namespace) -> dict[str, Any]:
    """As `fit` takes them."""
    from torchls.data.internal import read_features

    files = given(args, FEATURE_OPTIONS)
    return {name: read_features(str(file), file) for name, file in files.items()}


def add_features(model: Any, args: argparse.Namespace) -> None:
    """Give a saved model the ids in these files."""
    for name, features in read_feature_files(args).items():
        side = name.removesuffix("_features")
        if side not in getattr(model, "features", {}):
            raise UsageError(f"this model was not trained with --{side}-features")
        getattr(model, f"add_{side}s")(features)
