"""Tells one set of ratings from another, without any of several processes checksumming them all."""

import functools

import numpy as np

from torchls.completion.training.processes import Processes
from torchls.data import Ratings
from torchls.data.internal import PreparedRatings, checksum

_SAMPLE, _LEAST_STRIDE = 1 << 16, 17
_POLYNOMIAL, _ONE = 0xEDB88320, 1 << 31  # CRC-32's, whose highest bit stands for x^0


def outline(ratings: Ratings | None, processes: Processes) -> object:
    """What processes compare to see that they have the same ratings.

    Ids, a sample and each column's sum show another split, another order or one changed rating.
    """
    is_stored = _is_stored(ratings, processes)
    if ratings is None:
        return None
    if is_stored:
        return ratings._fingerprint()
    stride = max(len(ratings) // _SAMPLE, _LEAST_STRIDE)
    found: list[object] = [len(ratings)]
    for ids in (ratings.user_ids, ratings.item_ids):
        found += [checksum(each.numpy()) for each in ids._to_tensors().values()]
    for name, column in ratings._columns().items():
        if not name.startswith("_"):  # as in the fingerprint, times do not count
            bits = column.view(f"u{column.itemsize}")
            found += [name, int(bits.sum(dtype=np.uint64)), checksum(bits[::stride])]
    return found


def describe(ratings: Ratings, processes: Processes) -> str:
    """What a checkpoint records of its ratings. It is the same for any number of processes."""
    shared = functools.partial(_shared_checksum, processes)
    found = ratings._fingerprint(checksum if _is_stored(ratings, processes) else shared)
    return f"{len(ratings):,} ratings with checksum {found}"


def _is_stored(ratings: Ratings | None, processes: Processes) -> bool:
    """A prepared file holds its fingerprint, so a process that has one takes no share."""
    return any(processes.gather(isinstance(ratings, PreparedRatings)))


def _shared_checksum(processes: Processes, array: np.ndarray, start: int) -> int:
    """`checksum(array, start)`, from one share in each process."""
    shares = np.array_split(array, processes.count)
    own = checksum(shares[processes.number])
    for share, found in zip(shares, processes.gather(own), strict=True):
        start = _shifted(start, share.nbytes) ^ int(found)
    return start


def _shifted(crc: int, count: int) -> int:
    """What `count` more bytes make of a CRC, their own CRC aside: it times x^(8 count)."""
    power = _ONE >> 8
    while count:
        if count & 1:
            crc = _product(crc, power)
        power, count = _product(power, power), count >> 1
    return crc


def _product(a: int, b: int) -> int:
    product = 0
    for degree in range(32):
        product ^= b if a & _ONE >> degree else 0
        b = b >> 1 ^ (_POLYNOMIAL if b & 1 else 0)
    return product
