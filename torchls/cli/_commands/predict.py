"""Predict the rating of each pair of user and item in a file."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

from torchls.cli._model import MODEL_OPTIONS, load_model
from torchls.cli._options import OUT, Option, UsageError, add_command, given
from torchls.cli._output import as_text_cells, check_outputs, rounded, write_results
from torchls.cli._reading import RATING_OPTIONS
from torchls.errors import DataWarning

_PAIRS_AT_A_TIME = 2**16

_OPTIONS = (
    Option("std", bool, "add each prediction's standard deviation (gibbs models)"),
    OUT,
    *MODEL_OPTIONS,
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {"predicting": _OPTIONS, "reading files": RATING_OPTIONS}
    parser = add_command(
        commands, "predict MODEL PAIRS ...", __doc__, groups, "Writes CSV, in the file's order."
    )
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument(
        "pairs", nargs="+", metavar="PAIRS", help="a ratings, probe or qualifying file, or -"
    )
    return parser


def run(args: argparse.Namespace) -> None:
    from torchls.data.internal import read_timed_pairs

    check_outputs({"--out": args.out}, [args.model, *args.pairs])
    model = load_model(args)
    if args.std and not hasattr(model, "posterior"):
        raise UsageError("--std needs a model trained with --method gibbs")
    is_timed = hasattr(model, "time_effects")
    users, items, times = read_timed_pairs(args.pairs, is_timed, **given(args, RATING_OPTIONS))
    user_rows, item_rows = model.known_rows("user", users), model.known_rows("item", items)
    unknown = int(((user_rows < 0) | (item_rows < 0)).sum())
    if unknown:
        message = f"{unknown:,} of the {len(users):,} pairs have an unknown user or item"
        warnings.warn(message, DataWarning, stacklevel=1)

    header = ["user", "item", "prediction", "std"] if args.std else ["user", "item", "prediction"]
    rows = _rows(model, users, items, times, args)
    write_results(args, header, rows, (dict(zip(header, row, strict=True)) for row in rows))


def _rows(
    model: Any, users: Any, items: Any, times: Any, args: argparse.Namespace
) -> Iterator[tuple[Any, ...]]:
    from torchls.data.internal import blocks

    for block in blocks(len(users), _PAIRS_AT_A_TIME):
        pairs = users[block], items[block]
        columns = [ids.tolist() if args.json else as_text_cells(ids.tolist()) for ids in pairs]
        asked = *pairs, None if times is None else times[block]
        columns.append(rounded(model.predict(*asked)))
        if args.std:
            columns.append(rounded(model.predict_std(*asked)))
        yield from zip(*columns, strict=True)
