"""Users' lists, tensors and columns as NumPy arrays, and passes over them in bounded memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchls.errors import DataError, NonFiniteError

BLOCK = 1 << 20


class GrowingArray:
    """Spare room costs no memory until it is filled, while joining parts would need it twice."""

    def __init__(self, dtype: type[np.generic]) -> None:
        self._room, self._length = np.empty(BLOCK, dtype), 0

    def __len__(self) -> int:
        return self._length

    def append(self, part: np.ndarray) -> None:
        length, dtype = self._length + len(part), np.result_type(self._room, part)
        if length > len(self._room) or dtype != self._room.dtype:
            filled, self._room = self.array(), np.empty(4 * length, dtype)
            self._room[: len(filled)] = filled
        self._room[self._length : length] = part
        self._length = length

    def pad(self, length: int) -> "GrowingArray":
        self.append(np.zeros(length - self._length, self._room.dtype))
        return self

    def array(self) -> np.ndarray:
        return self._room[: self._length]


def blocks(length: int, size: int = BLOCK) -> Iterator[slice]:
    for start in range(0, length, size):
        yield slice(start, min(start + size, length))


def as_array(data: Any, *, keep_objects: bool = False) -> np.ndarray:
    """`keep_objects` stops NumPy from rounding or spelling out the entries of a mixed list."""
    if isinstance(data, Tensor):
        data = data.detach().cpu()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    if hasattr(data, "__array__"):
        return np.asarray(data)
    if isinstance(data, Iterable) and not isinstance(data, str | bytes | list):
        data = list(data)
    return np.array(data, dtype=object if keep_objects else None)


def as_values(values: Any, name: str = "values", dtype: Any = None) -> np.ndarray:
    """A copy, by default in float32, or in float64 if the values come as an array of that type."""
    try:
        given = as_array(values)
        if given.dtype.kind in "cmM":
            raise TypeError(f"they are {given.dtype}")
        is_double = given.dtype == np.float64 and hasattr(values, "__array__")
        with np.errstate(over="ignore"):
            array = given.astype(dtype or (np.float64 if is_double else np.float32))
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be real numbers: {error}") from None
    if not np.isfinite(array).all():
        position = int(np.isfinite(array).argmin())
        raise NonFiniteError(
            f"{name}[{position}] is {given.flat[position]}, which is not a finite {array.dtype}; "
            "leave out ratings that are missing or infinite"
        )
    return array


def as_weights(weights: Any, values: np.ndarray | None) -> np.ndarray:
    array = as_values(weights, "weights", np.float32 if values is None else values.dtype)
    if array.size and array.min() < 0:
        raise DataError(f"weights[{array.argmin()}] is {array.min()}; a weight must be 0 or more")
    return array


def split_numbers(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Finite numbers as int64, and the billionths that floats have beyond those."""
    if numbers.dtype.kind != "f":
        return numbers.astype(np.int64), None
    whole = np.floor(numbers.astype(np.float64))
    return whole.astype(np.int64), np.rint((numbers - whole) * 1e9).clip(max=1e9 - 1).astype("i4")


def split_dates(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since 1970, and the nanoseconds past them."""
    whole = dates.astype("datetime64[s]")
    return whole.view(np.int64), (dates - whole).astype("timedelta64[ns]").view(np.int64).clip(0)


def time_columns(seconds: np.ndarray, nanoseconds: np.ndarray | None) -> dict[str, np.ndarray]:
    """By their names in Ratings. Times that are whole seconds take no more room than those."""
    if nanoseconds is None or not nanoseconds.any():
        return {"times": narrowed(seconds)}
    return {"times": narrowed(seconds), "nanoseconds": nanoseconds.astype(np.int32)}


def narrowed(integers: np.ndarray) -> np.ndarray:
    fits = integers.size == 0 or (integers.min() >= -(2**31) and integers.max() < 2**31)
    return integers.astype(np.int32, copy=False) if fits else integers
