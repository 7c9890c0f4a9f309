"""The rows that `ols` and `glm` fit: from arrays or a formula, less those with gaps."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchls._core.checks import check_choice
from torchls.errors import InputError, ShapeError
from torchls.stats._reading import formula as formulas
from torchls.stats._reading.arrays import ArrayLike, find_gaps
from torchls.stats._reading.columns import Columns, check_aligned, read_design


class Rows(NamedTuple):
    """X in float64; y and the other values of each row, still unread; and which rows these are."""

    design: Tensor
    columns: Columns
    by_row: dict[str, ArrayLike]
    is_kept: Tensor | None  # None if all are


@contextlib.contextmanager
def read_rows(
    X: ArrayLike,
    y: ArrayLike,
    formula: str | None,
    data: ArrayLike,
    missing: str,
    **by_row: ArrayLike,
) -> Iterator[Rows]:
    """A context, so that it can add to the errors that gaps, or dropping them, help to explain."""
    check_choice("missing", missing, ["raise", "drop"])
    _check_source(X, y, formula, data)
    if formula is None:
        given = {"X": X, "y": y}
    else:
        X = formulas.as_frame("data", data)
        parsed, variables = formulas.parse(formula, X)
        given = {"data": formulas.select(X, variables)}
    given |= {name: look_up(name, value, X if formula else None) for name, value in by_row.items()}
    check_aligned(X, given)

    is_kept = None
    if missing == "drop" and not (is_complete := _complete_rows(given)).all():
        if not is_complete.any():
            counts = ", ".join(f"{count} in {name}" for name, count in _gap_counts(given).items())
            raise InputError(f"every row has a gap ({counts}); leave out or fill such columns")
        given = {name: _take(values, is_complete) for name, values in given.items()}
        is_kept = torch.from_numpy(is_complete)
    try:
        if formula is None:
            (design, columns), y = read_design(given["X"]), given["y"]
        else:
            X, y, encoding = formulas.encode(parsed, given["data"])
            design, columns = read_design(X)
            columns = dataclasses.replace(columns, dtype=torch.float64, encoding=encoding)
        yield Rows(design, columns, given | {"y": y}, is_kept)
    except InputError as error:
        if is_kept is not None and re.search(r"row \d| at \[", str(error)):
            error.args = (
                f"{error} (rows are counted without the {int((~is_kept).sum())} dropped)",
            )
        elif missing == "raise" and _gap_counts(given):
            error.args = (f"{error} (missing='drop' leaves out rows with gaps)",)
        raise


def look_up(name: str, value: ArrayLike, data: ArrayLike) -> ArrayLike:
    """The column of `data` that `value` names, if it is text."""
    if not isinstance(value, str):
        return value
    if data is None:
        raise InputError(f"{name} can name a column only of a formula's data; pass its values")
    return formulas.select(formulas.as_frame("X", data), (value,))[value]


def _check_source(X: ArrayLike, y: ArrayLike, formula: str | None, data: ArrayLike) -> None:
    are_given = [each is not None for each in (X, y, formula, data)]
    if isinstance(X, str) or are_given not in (
        [True, True, False, False],
        [False, False, True, True],
    ):
        raise InputError("pass either X and y, or formula='y ~ age + city' and data=frame")


def _has_rows(values: ArrayLike) -> bool:
    try:
        return len(values) > 0 and not isinstance(values, str)
    except TypeError:  # a number, or something that will be refused when it is read
        return False


def _complete_rows(given: dict[str, ArrayLike]) -> np.ndarray:
    gaps = {name: find_gaps(values) for name, values in given.items() if _has_rows(values)}
    if len({len(each) for each in gaps.values()}) > 1:
        sizes = ", ".join(f"{name} has {len(each)}" for name, each in gaps.items())
        raise ShapeError(f"the numbers of rows differ: {sizes}")
    return ~np.logical_or.reduce(list(gaps.values()), initial=False)


def _gap_counts(given: dict[str, ArrayLike]) -> dict[str, int]:
    """For each argument, or each column of a pandas frame, that has any."""
    parts: dict[str, ArrayLike] = {}
    for name, values in given.items():
        is_frame = hasattr(values, "iloc") and values.ndim == 2
        parts |= (
            {repr(label): part for label, part in values.items()} if is_frame else {name: values}
        )
    counts = {name: int(find_gaps(part).sum()) for name, part in parts.items() if _has_rows(part)}
    return {name: count for name, count in counts.items() if count}


def _take(values: ArrayLike, is_kept: np.ndarray) -> ArrayLike:
    if not _has_rows(values):
        return values
    if isinstance(values, list | tuple | range):
        return list(itertools.compress(values, is_kept))
    if hasattr(values, "iloc"):
        return values.iloc[is_kept]
    return values.filter(is_kept) if hasattr(values, "filter") else values[is_kept]
