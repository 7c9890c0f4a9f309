"""Times that are given in memory."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from torchls.data._converting.arrays import as_array, split_dates, split_numbers, time_columns
from torchls.errors import DataError, InputError


class Moment(NamedTuple):
    """One time, in the two parts that Ratings hold."""

    seconds: int
    nanoseconds: int = 0

    def __str__(self) -> str:
        fraction = f".{self.nanoseconds:09}".rstrip(".0")
        return f"{np.datetime64(self.seconds, 's')}{fraction}Z"


def as_times(times: Any) -> dict[str, np.ndarray]:
    """Numbers of seconds, or dates, as columns of Ratings."""
    given = as_array(times)
    if given.dtype.kind in "OUT" and given.ndim == 1:
        from torchls.data._converting.times import times_in_memory

        return times_in_memory(given)
    if given.dtype.kind not in "iufM":
        raise DataError(f"times must be numbers of seconds or dates, not {given.dtype}")
    if not np.isfinite(given).all():
        raise DataError(f"times[{np.isfinite(given).argmin()}] is missing; fill it in or drop it")
    return time_columns(*(split_dates if given.dtype.kind == "M" else split_numbers)(given))


def as_moment(time: Any, name: str) -> Moment:
    """One time of any kind that `as_times` takes."""
    with suppress(DataError):
        if (given := as_array(time)).ndim == 0:
            return Moment(*(column.item() for column in as_times(given[None]).values()))
    raise InputError(
        f"{name} is {time!r}, which is not one unambiguous time; "
        "give seconds since 1970, or a date such as '2024-06-01'"
    )


def as_seconds(times: Any) -> np.ndarray:
    """In 32 bits where they fit."""
    return as_times(times)["times"]
