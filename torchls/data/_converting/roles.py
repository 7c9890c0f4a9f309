"""Which column holds the users, the items, the values and the times."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from typing import NamedTuple

from torchls.data._converting import doubts
from torchls.data._converting.names import (
    COUNT_NAME,
    EVENT_NAME,
    FLAG_NAME,
    ROW_LABELS,
    TIME_NAME,
    USUAL_NAMES,
    plain_name,
    usual_role,
)
from torchls.data._converting.numbers import is_flag, looks_numeric, mostly
from torchls.data._converting.options import NO_COLUMN, Column, Options
from torchls.data._converting.times import looks_like_spreadsheet_date, looks_like_time
from torchls.data._report import Report
from torchls.errors import DataError

SAMPLE_ROWS = 100
MAX_UNNAMED_COLUMNS = 6  # any more, and the file may well be a matrix
_OTHER_SHAPES = (
    "set format to 'wide' if each row is a user and each column an item, or to 'lists' if each "
    "row is a user and then their items"
)


class Sample(NamedTuple):
    """The top of a table, whatever it is stored in."""

    names: Sequence[str] | None
    columns: Sequence[list[str]]  # the cells that are not empty, as text
    numeric: Set[int]


def choose_roles(sample: Sample, options: Options, report: Report) -> dict[str, int]:
    """The positions of the columns to convert. It warns of what speaks against the choice."""
    chosen, names = options.chosen_columns(), sample.names or [""] * len(sample.columns)
    if options.event_values and "value" not in chosen:
        chosen["value"] = _event_column(names, sample.columns, options.event_values)
    if options.pairs_only:
        sample = sample._replace(numeric=set())
    roles = _by_place(sample, chosen) if sample.names is None else _by_name(names, sample, chosen)
    report.name_columns(needed := options.needed(roles), sample.names)
    report.counts |= bool(options.event_values)
    report.guessed = not any(
        side in chosen or usual_role(names[roles[side]]) for side in ("user", "item")
    )
    if report.guessed and (doubt := doubts.about_order(sample.columns, roles)):
        options.warn_once("order", doubt)
    if "value" in needed and report.delimiter and options.decimal == "auto":
        cells = sample.columns[roles["value"]]
        if doubt := doubts.about_thousands(cells, are_counts=report.counts):
            options.warn_once("decimal", doubt)
    unused = [n for n in range(len(names)) if n not in roles.values()]
    may_lack_values = "value" not in chosen and not options.pairs_only
    if may_lack_values and (doubt := doubts.about_unused(names, sample.columns, unused, roles)):
        options.warn_once("unused", doubt)
    return needed


def is_wanted(name: str, options: Options) -> bool:
    """Whether to read what is not quite a column: a level of an index, or a folder's name."""
    chosen = {plain_name(str(column)) for column in options.chosen_columns().values()}
    plain = plain_name(name)
    is_usual = usual_role(name) or EVENT_NAME.fullmatch(plain) or TIME_NAME.fullmatch(plain)
    return bool(plain) and (plain in chosen or bool(is_usual))


def _by_name(names: Sequence[str], sample: Sample, chosen: Mapping[str, Column]) -> dict[str, int]:
    """As chosen, else by usual names, else in order where that is plain."""
    roles = chosen_roles(names, chosen)
    plain = [plain_name(name) for name in names]

    def free(fits: Callable[[int], object]) -> list[int]:
        return [n for n in range(len(names)) if n not in roles.values() and fits(n)]

    def could_be_value(n: int) -> object:
        if FLAG_NAME.fullmatch(plain[n]):
            return n in sample.numeric or mostly(sample.columns[n], is_flag)
        return n in sample.numeric and COUNT_NAME.fullmatch(plain[n])

    def could_be_time(n: int) -> object:
        return TIME_NAME.fullmatch(plain[n]) and mostly(sample.columns[n], looks_like_time)

    for role, usual in USUAL_NAMES.items():
        if role in chosen:
            continue
        if found := [n for n in free(plain.__getitem__) if plain[n] in usual]:
            best = min((plain[position] for position in found), key=usual.index)
            found = [position for position in found if plain[position] == best]
        elif role == "value":
            found = free(lambda n: "rating" in plain[n])
            if not found and len(others := free(could_be_value)) == 1:
                found = others
        elif role == "time":
            found = free(lambda n: re.search("timestamp|^date|date$", plain[n]))
            found = found or free(could_be_time)
        if len(found) > 1 and role != "time":
            raise _unclear(names, f"several could hold the {role}", f"name one with {role}")
        if found:
            roles[role] = found[0]

    rest = free(lambda n: plain[n] not in ROW_LABELS)
    unnamed = [role for role in ("user", "item") if role not in roles]
    lacks_value = "value" not in roles and "value" not in chosen
    if unnamed:
        in_order = [*unnamed, "value"] if lacks_value else unnamed
        if not len(unnamed) <= len(rest) <= len(in_order):
            raise _unclear(
                names,
                f"none has a usual name for the {' or the '.join(unnamed)}",
                f"name them with user, item and value, or {_OTHER_SHAPES}",
            )
        return roles | dict(zip(in_order, rest, strict=False))
    if lacks_value and not sample.numeric.isdisjoint(rest):
        events = doubts.about_events(names, sample.columns, rest)
        remedy = f"name it with value, or set value to {NO_COLUMN!r} to count each row as 1"
        raise _unclear(
            names,
            "none has a usual name for the rating",
            f"{remedy}; {events}" if events else remedy,
        )
    return roles


def _by_place(sample: Sample, chosen: Mapping[str, Column]) -> dict[str, int]:
    width = len(sample.columns)
    roles = chosen_roles([""] * width, chosen)
    if width > MAX_UNNAMED_COLUMNS and not {"user", "item"} <= roles.keys():
        raise DataError(
            f"there are {width} columns with no header; give the positions of user, item and "
            f"value, or {_OTHER_SHAPES}"
        )
    free = [position for position in range(width) if position not in roles.values()]
    for role in ("user", "item"):
        if role not in roles and not free:
            raise DataError(f"no column is left for the {role}; check value and time")
        roles[role] = roles[role] if role in roles else free.pop(0)
    times = [n for n in free if mostly(sample.columns[n], looks_like_time)]
    others = [n for n in free if n not in times]
    if "value" not in chosen and others:
        roles["value"] = others.pop(0)
    times += [n for n in others if _all(sample.columns[n], looks_like_spreadsheet_date)]
    if times and "time" not in chosen:
        roles["time"] = times[0]
    return roles


def _all(cells: list[str], test: Callable[[str], bool]) -> bool:
    return bool(cells) and all(map(test, cells))


def _event_column(
    names: Sequence[str], columns: Sequence[list[str]], events: Mapping[str, float]
) -> int:
    named = [n for n, name in enumerate(names) if EVENT_NAME.fullmatch(plain_name(name))]
    words = {event for event in events if not looks_numeric(event)}
    holding = [n for n, cells in enumerate(columns) if words & set(map(str.lower, cells))]
    if found := [n for n in named if n in holding] or holding or named:
        return found[0]
    raise _unclear(names, f"none holds the events {', '.join(events)}", "name theirs with value")


def chosen_roles(names: Sequence[str], chosen: Mapping[str, Column]) -> dict[str, int]:
    roles = {
        role: _position(names, role, column)
        for role, column in chosen.items()
        if column != NO_COLUMN or role in ("user", "item")
    }
    if len(set(roles.values())) < len(roles):
        raise DataError(f"{' and '.join(roles)} must be different columns, not {dict(chosen)}")
    return roles


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Have an error about columns say which file they are in."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{source}: {error}") from None


def _position(names: Sequence[str], role: str, column: Column) -> int:
    if isinstance(column, str):
        found = [position for position, name in enumerate(names) if name == column] or [
            position
            for position, name in enumerate(names)
            if name and plain_name(name) == plain_name(column)
        ]
        if len(found) > 1:
            raise _unclear(names, f"several are called {column!r}", f"give {role} a position")
        if found:
            return found[0]
    if re.fullmatch(r"-?\d{1,9}", str(column)) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    raise _unclear(
        names,
        f"none is {column!r}",
        f"set {role} to a column's name, or to its position from 0 to {len(names) - 1}",
    )


def _unclear(names: Sequence[str], cause: str, remedy: str) -> DataError:
    if not any(names):
        return DataError(f"there are {len(names)} columns with no header, and {cause}; {remedy}")
    shown = ", ".join(repr(name[:40]) for name in names[:12]) + ", ..." * (len(names) > 12)
    return DataError(f"the columns are {shown}, and {cause}; {remedy}")
