"""The mean, spread, range and checksum of columns, which are read a slice at a time."""

import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchls.data._converting.arrays import blocks
from torchls.errors import DataError


class Summary(NamedTuple):
    """Of the values that have weight. `std` divides by the total weight, or by their number."""

    mean: float
    std: float
    low: float
    high: float


def summarize(values: np.ndarray, weights: np.ndarray | None) -> Summary:
    def parts() -> Iterator[tuple[np.ndarray, Any]]:
        for block in blocks(len(values)):
            if weights is None:
                yield values[block], 1.0
            elif (counts := weights[block] > 0).any():
                yield values[block][counts], weights[block][counts].astype(np.float64)

    if len(values) == 0:
        raise DataError("there are no ratings; give at least one")
    if not (ranges := [(float(part.min()), float(part.max())) for part, _ in parts()]):
        raise DataError("every weight is 0; give at least one rating a weight above that")
    low, high = min(ranges)[0], max(high for _, high in ranges)
    if low == high:  # rounding in the sums would give constant values a tiny spread
        return Summary(low, 0.0, low, high)
    total = float(len(values) if weights is None else sum(weight.sum() for _, weight in parts()))
    weighted = (part if weights is None else part * weight for part, weight in parts())
    mean = float(sum(part.sum(dtype=np.float64) for part in weighted)) / total
    unit = max(high - mean, mean - low)  # keeps the squares from overflowing or vanishing
    squares = sum((np.square((part - np.float64(mean)) / unit) * w).sum() for part, w in parts())
    return Summary(mean, unit * math.sqrt(squares / total), low, high)


def checksum(array: Any, start: int = 0) -> int:
    """The CRC-32 of the array's bytes, following on bytes whose CRC-32 is `start`."""
    for block in blocks(len(array)):
        start = zlib.crc32(np.ascontiguousarray(array[block]).data, start)
    return start
