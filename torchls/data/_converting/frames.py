"""The columns of a data frame: pandas, Polars, a pyarrow table or a dict."""

import warnings
from typing import Any

import numpy as np

from torchls.data._converting.arrays import as_array, as_seconds
from torchls.data._converting.options import Options
from torchls.data._converting.roles import roles_by_name
from torchls.errors import DataError, DataWarning


def frame_columns(frame: Any, options: Options) -> dict[str, Any]:
    """By role. As in a file, times that were not asked for are dropped if they cannot be read."""
    try:
        labels = list(getattr(frame, "column_names", getattr(frame, "columns", frame)))
        columns = [frame[label] for label in labels]
        numeric = {n for n, column in enumerate(columns) if _holds_numbers(column)}
    except (IndexError, KeyError, TypeError):
        raise DataError(
            f"from_frame needs a data frame or a dict of columns, not a {type(frame).__name__}"
        ) from None
    names = list(map(str, labels))
    roles = options.needed(roles_by_name(names, numeric, options.chosen_columns()))
    chosen = {role: columns[position] for role, position in roles.items()}
    if "time" in chosen and options.time is None:
        try:
            chosen["time"] = as_seconds(chosen.pop("time"))
        except DataError as error:
            warnings.warn(f"the frame's times are left out: {error}", DataWarning, stacklevel=3)
    return chosen


def _holds_numbers(column: Any) -> bool:
    return np.issubdtype(as_array(column[:1]).dtype, np.number)
