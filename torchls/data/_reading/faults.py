"""Bad lines, which are noted as they are found and judged later, in file order."""

from typing import Protocol

import numpy as np


class Lines(Protocol):
    """A run of a text file's lines, or of a table's rows."""

    @property
    def size(self) -> int: ...
    def describe(self, line: int) -> str: ...
    def are_comments(self, lines: np.ndarray) -> np.ndarray: ...


class Faults:
    """The lines to leave out, and what is wrong with the first bad one.

    A line that starts like a comment is one only if it cannot be read: "#1" may be an id.
    """

    def __init__(self, origin: Lines) -> None:
        self.origin = origin
        self.dropped = np.zeros(origin.size, dtype=bool)
        self.count = 0
        self._first: tuple[int, str] | None = None

    def add(self, lines: np.ndarray, reason: str) -> None:
        if len(lines) == 0 or len(lines := np.unique(lines[~self.dropped[lines]])) == 0:
            return
        self.dropped[lines] = True
        bad = lines[~self.origin.are_comments(lines)]
        self.count += len(bad)
        if len(bad) and (self._first is None or bad[0] < self._first[0]):
            self._first = int(bad[0]), reason

    def describe_first(self) -> str | None:
        return self._first and f"{self.origin.describe(self._first[0])}: {self._first[1]}"
