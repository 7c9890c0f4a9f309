"""Show how a ratings file was read: columns, counts, range and first rows."""

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

from torchls.cli._options import JSON, Option, add_command, whole
from torchls.cli._output import Console, aligned, rounded
from torchls.cli._reading import add_ratings, counts, read

if TYPE_CHECKING:
    from torchls import Ratings

_ROWS = 5
_LABELS = {
    "skipped": "bad lines skipped",
    "empty": "empty ratings",
    "repeated": "repeated pairs",
    "counts": "values are counts",
    "guessed": "columns taken by place",
    "low": "lowest value",
    "high": "highest value",
}


def add_parser(commands: argparse._SubParsersAction) -> argparse.ArgumentParser:
    groups = {"output": [Option("rows", whole, f"rows to show; default: {_ROWS}"), JSON]}
    parser = add_command(commands, "inspect RATINGS ...", __doc__, groups)
    add_ratings(parser)
    return parser


def run(args: argparse.Namespace) -> None:
    console, ratings = Console(args.json), read(args.ratings, args)
    facts = _facts(ratings)
    rows = _first_rows(ratings, _ROWS if args.rows is None else args.rows)
    shown = {name: fact for name, fact in facts.items() if fact not in (None, {})}
    console.say(*aligned((_label(name), _spelled(name, fact)) for name, fact in shown.items()))
    if rows:
        console.say("", *aligned([list(rows[0]), *(list(row.values()) for row in rows)]))
    console.conclude(facts | {"first_rows": rows})


def _facts(ratings: "Ratings") -> dict[str, Any]:
    facts = dataclasses.asdict(ratings.table.report) if ratings.table.report else {}
    if facts.get("format") == "prepared":  # it does not record how its source was read
        facts = {"format": "prepared"}
    facts |= {"counts": ratings.table.are_counts} | counts(ratings)
    if len(ratings):
        facts["density"] = len(ratings) / (ratings.num_users * ratings.num_items)
        for name, ids in {"user_ids": ratings.user_ids, "item_ids": ratings.item_ids}.items():
            facts[name] = "text" if isinstance(ids[0], str) else "integers"
        if ratings.table.has_values:
            facts |= ratings.table.summary()._asdict()
    return facts


def _first_rows(ratings: "Ratings", count: int) -> list[dict[str, Any]]:
    columns: dict[str, list[Any]] = {
        "user": ratings.user_ids[ratings.user_rows[:count]],
        "item": ratings.item_ids[ratings.item_rows[:count]],
    }
    if ratings.table.has_values:
        columns["value"] = rounded(ratings.values[:count])
    if ratings.weights is not None:
        columns["weight"] = rounded(ratings.weights[:count])
    if ratings.table.has_times:
        seconds = ratings.table.columns()["times"][:count]
        columns["time"] = seconds.astype("M8[s]").astype(str).tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _label(name: str) -> str:
    return _LABELS.get(name, name.replace("_", " "))


def _spelled(name: str, fact: Any) -> str:
    match fact:
        case bool():
            return "yes" if fact else "no"
        case int():
            return f"{fact:,}"
        case float():
            return f"{fact:.3%}" if name == "density" else f"{fact:g}"
        case dict():
            return ", ".join(f"{role} = {column!r}" for role, column in fact.items())
    return repr(fact) if name == "delimiter" else fact
