"""The columns of a data frame: pandas, Polars, a pyarrow table or a dict."""

from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from torchls.data._converting.arrays import as_array
from torchls.data._converting.matrices import labelled_matrix
from torchls.data._converting.moments import as_times
from torchls.data._converting.names import usual_role
from torchls.data._converting.numbers import spelling_of
from torchls.data._converting.options import Options
from torchls.data._converting.roles import SAMPLE_ROWS, choose_roles, is_wanted
from torchls.data._converting.times import times_in_memory
from torchls.data._converting.typed import as_text, is_gap, sample_of
from torchls.data._ids import integers_if_plain
from torchls.data._report import Report, warn
from torchls.errors import DataError, ShapeError


def frame_columns(
    frame: Any, options: Options, report: Report
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The other columns by role, and the times as columns of Ratings.

    As in a file, times that were not asked for are dropped if they cannot be read.
    """
    if hasattr(frame, "to_frame") and hasattr(frame, "iloc"):  # a Series, as from groupby
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    columns = _unnested(_chosen_columns(frame, options, report))
    for role in ("value", "weight"):
        if role in columns:
            columns[role] = _as_numbers(columns[role], role, options)
    if "time" not in columns:
        return columns, {}
    if (given := as_array(columns.pop("time"))).shape != (len(columns["user"]),):
        raise ShapeError("the times are not as many as the users; give one entry per rating")
    try:
        if given.dtype.kind == "M":
            return columns, as_times(given)
        return columns, times_in_memory(given, options.date_order, options.time_unit)
    except DataError as error:
        if options.time is not None:
            raise
        warn(f"the frame's times are left out: {error}")
        return columns, {}


def as_pivot_table(frame: Any, options: Options) -> tuple[Any, Any, Any] | None:
    """Its matrix, users and items, if the frame has a row for each user and a column for each item.

    pandas gives the columns of a pivot table the name of what they stand for.
    """
    if options.format != "wide":
        axes = getattr(getattr(frame, "columns", None), "names", [None])
        if axes[-1] is None or options.chosen_columns().keys() - {"user"}:
            return None
        if "item" in map(usual_role, map(str, frame.columns)) and usual_role(str(axes[-1])) is None:
            return None
    if hasattr(frame, "iloc"):
        user = next((c for c in frame.columns if _is_user(str(c), options)), None)
        return labelled_matrix(frame if user is None else frame.set_index(user))
    names, columns = named_columns(frame)
    user = next((n for n, name in enumerate(names) if _is_user(name, options)), 0)
    users, _ = columns.pop(user), names.pop(user)
    matrix = np.stack([as_array(column) for column in columns], axis=1)
    return matrix, users, integers_if_plain(np.array(names, dtype=object))


def _is_user(name: str, options: Options) -> bool:
    return name == options.user if options.user is not None else usual_role(name) == "user"


def _chosen_columns(frame: Any, options: Options, report: Report) -> dict[str, Any]:
    """An index counts by its levels' names; or by its place, if the columns do not name the ids."""
    names, columns = named_columns(frame)
    levels = [
        (name, level) for name, level in zip(*index_levels(frame), strict=True) if name not in names
    ]
    wanted = [(name, level) for name, level in levels if is_wanted(name, options)]
    own = list(zip(names, columns, strict=True))
    named = {*options.chosen_columns(), *(usual_role(name) for name, _ in own + wanted)}
    by_position = any(isinstance(column, int) for column in options.chosen_columns().values())
    if levels and not by_position and not {"user", "item"} <= named:
        first = [(name or f"level {n}", level) for n, (name, level) in enumerate(levels)]
        with suppress(DataError):
            return _by_role(first + own, options, report)
    return _by_role(own + wanted, options, report)


def _by_role(columns: list[tuple[str, Any]], options: Options, report: Report) -> dict[str, Any]:
    entries = [_first_entries(column) for _, column in columns]
    roles = choose_roles(sample_of([name for name, _ in columns], entries), options, report)
    return {role: columns[position][1] for role, position in roles.items()}


def _first_entries(column: Any) -> list[Any]:
    array = _objects(getattr(column, "iloc", column)[:SAMPLE_ROWS])
    return (array.astype(str) if array.dtype.kind == "M" else array).tolist()


def _unnested(columns: dict[str, Any]) -> dict[str, Any]:
    """A row for each item, where a row has a list of them."""

    def has_lists(column: Any) -> bool:
        return any(isinstance(e, list | tuple | set | np.ndarray) for e in _first_entries(column))

    if not has_lists(columns["item"]):
        return columns
    lists = {
        role: [[] if is_gap(entry) else list(entry) for entry in _objects(column)]
        for role, column in columns.items()
        if has_lists(column)
    }
    sizes = list(map(len, lists["item"]))
    if uneven := [role for role, rows in lists.items() if list(map(len, rows)) != sizes]:
        raise DataError(f"a row's {uneven[0]}s are not as many as its items; correct or drop it")
    return {
        role: list(chain(*lists[role])) if role in lists else _objects(column).repeat(sizes)
        for role, column in columns.items()
    }


def _objects(column: Any) -> np.ndarray:
    return np.fromiter(column, object) if isinstance(column, list | tuple) else as_array(column)


def _as_numbers(column: Any, role: str, options: Options) -> Any:
    """Words, and numbers that are text, are read as in a file. The constructor checks the rest."""
    has_events = role == "value" and options.event_values
    if not has_events and not any(isinstance(entry, str) for entry in _first_entries(column)):
        return column
    entries = _objects(column).tolist()
    spelled = {entry: "" if is_gap(entry) else as_text(entry) for entry in set(entries)}
    cells = pa.array(map(spelled.get, entries), pa.string())
    numbers, faults = spelling_of(cells, role, options).parse(cells)
    for reason, mask in faults.items():
        if mask.any():
            raise DataError(f"row {mask.argmax()} has {entries[mask.argmax()]!r}, and {reason}")
    return numbers


def named_columns(frame: Any) -> tuple[list[str], list[Any]]:
    try:
        labels = list(getattr(frame, "column_names", getattr(frame, "columns", frame)))
        if hasattr(frame, "iloc"):  # whose labels may repeat
            return list(map(str, labels)), [frame.iloc[:, n] for n in range(len(labels))]
        columns = [frame[label] for label in labels]
        if not all(hasattr(column[:1], "__len__") for column in columns):
            raise TypeError
    except (IndexError, KeyError, TypeError):
        raise DataError(
            f"expected a data frame or a dict of columns, not a {type(frame).__name__}"
        ) from None
    return list(map(str, labels)), columns


def index_levels(frame: Any) -> tuple[list[str], list[Any]]:
    """Of a pandas index, unless it only numbers the rows. A level with no name has ""."""
    index: Any = frame.index if hasattr(frame, "iloc") else None
    if index is None or (index.names == [None] and index.dtype.kind in "iu"):
        return [], []
    names = ["" if name is None else str(name) for name in index.names]
    return names, [index.get_level_values(level) for level in range(index.nlevels)]
