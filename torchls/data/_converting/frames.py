"""The columns of a data frame: pandas, Polars, a pyarrow table or a dict."""

from typing import Any

import numpy as np

from torchls.data._converting.arrays import as_array, as_seconds
from torchls.data._converting.options import Options
from torchls.data._converting.roles import roles_by_name
from torchls.data._report import Report, warn
from torchls.errors import DataError


def frame_columns(frame: Any, options: Options, report: Report) -> dict[str, Any]:
    """By role. As in a file, times that were not asked for are dropped if they cannot be read."""
    names, columns = named_columns(frame)
    numeric = {n for n, column in enumerate(columns) if _holds_numbers(column)}
    roles = options.needed(roles_by_name(names, numeric, options.chosen_columns()))
    report.name_columns(roles, names)
    chosen = {role: columns[position] for role, position in roles.items()}
    if "time" in chosen and options.time is None:
        try:
            chosen["time"] = as_seconds(chosen.pop("time"))
        except DataError as error:
            warn(f"the frame's times are left out: {error}")
    return chosen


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


def _holds_numbers(column: Any) -> bool:
    return np.issubdtype(as_array(column[:1]).dtype, np.number)
