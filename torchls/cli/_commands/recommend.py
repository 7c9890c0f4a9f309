"""List each user's best unseen items."""

import argparse
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from torchls.cli._model import MODEL_OPTIONS, TITLES, load_model, read_titles
from torchls.cli._options import DEFAULT_K, OUT, Option, add_command, count, path, several
from torchls.cli._output import as_text_cells, check_outputs, rounded, write_results
from torchls.errors import DataError, DataWarning

if TYPE_CHECKING:
    from torch import Tensor

    from torchls import MatrixFactorization

_PLACES_AT_A_TIME = 2**18

_OPTIONS = (
    Option("k", count, f"items for each user; default: {DEFAULT_K}"),
    Option("users_file", path, "the users' ids, one to a line", "FILE"),
    Option("allowed", several(str), "choose among these items only", "ID,ID"),
    Option("allowed_file", path, "the same, one to a line", "FILE"),
    Option("excluded", several(str), "never list these items", "ID,ID"),
    Option("excluded_file", path, "the same, one to a line", "FILE"),
    Option("include_seen", bool, "also list items that the user rated in training"),
    TITLES,
    OUT,
    *MODEL_OPTIONS,
)


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {"recommending": _OPTIONS}
    parser = add_command(
        commands, "recommend MODEL [USER ...]", __doc__, groups, "Writes CSV, best first."
    )
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument(
        "users", nargs="*", default=[], metavar="USER", help="user ids; default: all users"
    )
    return parser


def run(args: argparse.Namespace) -> None:
    id_files = [args.users_file, args.allowed_file, args.excluded_file]
    check_outputs({"--out": args.out}, [args.model, args.titles, *id_files])
    users = _ids(args.users or None, args.users_file)
    allowed = _ids(args.allowed, args.allowed_file)
    excluded = _ids(args.excluded, args.excluded_file)
    model, titles = load_model(args), read_titles(args.titles)
    if users is None:
        users = model.user_ids.tolist()
    else:
        _warn_of_unknown("users", users, model._rows("user", users), "get the generally best items")
        users = _as_the_model_has_them(users, model)
    for what, items in {"allowed items": allowed, "excluded items": excluded}.items():
        if items is not None:
            _warn_of_unknown(what, items, model._rows("item", items), "are ignored")

    filters = {"allowed": allowed, "excluded": excluded, "include_seen": bool(args.include_seen)}
    lists = recommendations(model, users, args.k or DEFAULT_K, titles, **filters)
    header = ["user", "position", "item", "score"] + ["title"] * (titles is not None)
    write_results(args, header, _rows(lists), lists)


def recommendations(
    model: "MatrixFactorization",
    users: Sequence[Any],
    k: int,
    titles: dict[str, str] | None,
    **filters: Any,
) -> Iterator[dict[str, Any]]:
    from torchls.data.internal import blocks

    for block in blocks(len(users), max(1, _PLACES_AT_A_TIME // k)):
        top = model.recommend(users[block], k, **filters)
        scores = iter(rounded(*top.scores))
        for user, items in zip(users[block], top.items, strict=True):
            entry = {"user": user, "items": items, "scores": [next(scores) for _ in items]}
            if titles is not None:
                entry["titles"] = [titles.get(str(item), "") for item in items]
            yield entry


def _rows(lists: Iterable[dict[str, Any]]) -> Iterator[tuple[Any, ...]]:
    for entry in lists:
        [user] = as_text_cells([entry["user"]])
        columns = [as_text_cells(entry["items"]), entry["scores"]]
        if "titles" in entry:
            columns.append(as_text_cells(entry["titles"]))
        yield from zip(itertools.repeat(user), itertools.count(1), *columns)


def _ids(listed: list[str] | None, file: str | None) -> list[Any] | None:
    if file is None:
        return listed
    try:
        with open(file, encoding="utf-8-sig") as lines:
            return [*(listed or []), *filter(None, map(str.strip, lines))]
    except UnicodeDecodeError:
        raise DataError(f"{file} is not UTF-8 text; save it as that, one id to a line") from None


def _as_the_model_has_them(users: list[str], model: "MatrixFactorization") -> list[Any]:
    """So that JSON has 7 and not "7" for a model with integer ids."""
    rows = model.user_ids.rows(users)
    stored = model.user_ids[rows.clamp(min=0)]
    return [s if row >= 0 else u for u, s, row in zip(users, stored, rows.tolist(), strict=True)]


def _warn_of_unknown(what: str, ids: list[Any], rows: "Tensor", consequence: str) -> None:
    if places := (rows < 0).nonzero()[:, 0].tolist():
        warnings.warn(
            f"{len(places):,} of the {len(ids):,} {what} are unknown, first {ids[places[0]]!r}; "
            f"they {consequence}",
            DataWarning,
            stacklevel=1,
        )
